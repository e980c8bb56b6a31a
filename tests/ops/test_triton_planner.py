import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from flashbutterfly import MAX_LENGTH
from flashbutterfly.operands import Operands
from flashbutterfly.triton import planner
from support.triton import A100_SHARED_BYTES


def plan_for(length, dtype=torch.bfloat16, channels=128, last=False, taps=None, shared=A100_SHARED_BYTES, **options):
    u = torch.empty(2, channels, length, dtype=dtype, device="meta")
    operands = Operands(u.mT.contiguous().mT if last else u, u.new_empty(channels, taps or length), *[None] * 4)
    return planner.make_plan(planner.describe(operands), shared, **options)


@settings(max_examples=300)
@given(
    length=st.integers(0, 24).flatmap(lambda bits: st.integers(2**bits // 2 + 1, 2**bits)),
    dtype=st.sampled_from([torch.float32, torch.float16]),
    channels=st.integers(1, 40),
    last=st.booleans(),
)
def test_every_length_has_a_plan_that_covers_it_within_the_smallest_gpu(length, dtype, channels, last):
    inner, outer, _ = plan_for(length, dtype, channels, last, shared=48 << 10)
    assert length <= inner.size <= max(16, 2 * length) <= 2 * MAX_LENGTH
    assert inner.points * (outer.points if outer else 1) == inner.size
    for tile in filter(None, (inner, outer)):
        assert tile.values <= 4096
        assert tile.pieces * tile.points * tile.columns == inner.size
        assert tile.points * tile.columns >= 16  # a matrix never spans two rows


def test_less_shared_memory_picks_a_smaller_plan():
    assert plan_for(4096).outer is None
    inner, outer, _ = plan_for(4096, shared=12 << 10)
    assert (inner.values, outer.values) == (1024, 1024)
    with pytest.raises(ValueError, match="shared memory"):
        plan_for(MAX_LENGTH, shared=12 << 10)


def test_short_kernel_halves_the_transform():
    assert plan_for(8000, taps=64).outer is None


def test_channels_last_takes_the_way_with_fewest_sectors():
    tiled, copied, folded = (plan_for(length, last=True) for length in (256, 4096, 65536))
    assert (tiled.inner.rows, tiled.outer, tiled.copies) == (16, None, False)
    assert (copied.outer, copied.copies) == (None, True)
    assert (folded.outer.rows, folded.outer.columns, folded.copies) == (16, 16, False)
    assert not any(plan_for(2**bits).copies for bits in range(25))


def test_block_size_can_be_set():
    radices = [plan_for(4096, block_size=size).inner.radices for size in (2, 16, 64, 256)]
    assert radices == [(2,) * 12, (16, 16, 16), (64, 64), (16, 256)]
    with pytest.raises(ValueError, match="`block_size`"):
        plan_for(4096, block_size=24)


def test_float32_is_precise_unless_tf32_is_allowed():
    assert plan_for(64, torch.float32).inner.precise
    torch.set_float32_matmul_precision("high")
    try:
        assert not plan_for(64, torch.float32).inner.precise
    finally:
        torch.set_float32_matmul_precision("highest")
