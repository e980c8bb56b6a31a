import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from flashbutterfly.operands import Operands
from flashbutterfly.triton import planner


def plan_for(length, dtype=torch.bfloat16, channels=128, last=False, taps=None, backward=False, capability=80):
    u = torch.empty(2, channels, length, dtype=dtype, device="meta")
    operands = Operands(u.mT.contiguous().mT if last else u, u.new_empty(channels, taps or length), *[None] * 4)
    return planner.choose(operands, backward, capability)


@settings(max_examples=300)
@given(
    length=st.integers(5, 24).flatmap(lambda bits: st.integers(2**bits // 2 + 1, 2**bits)),
    dtype=st.sampled_from([torch.float32, torch.float16]),
    channels=st.integers(1, 40),
    last=st.booleans(),
    backward=st.booleans(),
    capability=st.sampled_from([0, 80, 90, 100, 120]),
)
def test_every_length_has_a_plan_whose_tiles_cover_it(length, dtype, channels, last, backward, capability):
    plan = plan_for(length, dtype, channels, last, None, backward, capability)
    assert plan.margins or length <= plan.size <= max(256, 2 * length)
    for radix, tile in plan.outer:
        assert tile.rows % radix == 0
        assert plan.inner.values * radix % (tile.rows * tile.width) == 0


@pytest.mark.parametrize(("length", "radices"), [(4096, ()), (4098, (32,)), (2**18, (64,)), (2**19, (32, 64))])
def test_passes_are_as_few_and_chunks_as_small_as_can_be(length, radices):
    assert plan_for(length).radices == radices


def test_channels_last_and_float32_rows_keep_the_largest_chunks():
    assert plan_for(16384, last=True).radices == (4,)
    assert plan_for(16384, torch.float32).radices == (16,)


def test_an_h100_takes_dense_half_precision_rows_of_8k_in_one_pass():
    assert plan_for(8192, capability=90).inner.values == 8192
    for change in ({"capability": 80}, {"last": True}, {"dtype": torch.float32}, {"length": 8190}, {"length": 8208}):
        assert plan_for(**{"length": 8192, "capability": 90} | change).outer


def test_a_short_kernel_takes_one_pass_at_any_length():
    forward, backward = (plan_for(65536, taps=64, backward=backward) for backward in (False, True))
    assert (forward.size, forward.margins, backward.margins) == (1024, (64, 0), (64, 64))
    assert plan_for(65536, taps=4097).margins == (4096, 0)
    assert plan_for(65536, taps=4098).margins is None
    assert plan_for(65536, taps=8).lags == tuple(range(8))


def test_only_the_first_pass_over_channels_last_rows_lies_across_them():
    assert [tile.across for _, tile in plan_for(2**20, last=True).outer] == [True, False]
    assert not plan_for(2**16, last=True, channels=2).outer[0].tile.across


def test_float32_is_precise_unless_tf32_is_allowed():
    assert plan_for(64, torch.float32).inner.precise
    torch.set_float32_matmul_precision("high")
    try:
        assert not plan_for(64, torch.float32).inner.precise
    finally:
        torch.set_float32_matmul_precision("highest")
