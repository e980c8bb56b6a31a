import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from flashbutterfly import StreamingConv
from support.numerics import definition, relative_error


def in_blocks(conv, u, sizes):
    return torch.cat([conv(block) for block in u.split(sizes, 2)], 2)


@pytest.mark.parametrize("backend", ["cpu", "torch", "direct"])
@settings(max_examples=20)
@given(
    batch=st.integers(1, 3),
    channels=st.sampled_from([1, 5, 16, 19]),
    taps=st.sampled_from([1, 3, 64, 65, 200, 512, 513]),
    sizes=st.lists(st.sampled_from([0, 1, 7, 64, 129, 400]), max_size=6),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
    channels_last=st.booleans(),
)
def test_any_blocks_equal_the_definition(backend, batch, channels, taps, sizes, dtype, channels_last):
    u = torch.randn(batch, channels, sum(sizes := [*sizes, 30])).to(dtype)
    k, skip = torch.randn(channels, taps), torch.randn(channels)
    y = in_blocks(StreamingConv(k, skip, backend=backend), u.mT.contiguous().mT if channels_last else u, sizes)
    assert y.dtype == dtype
    assert relative_error(y, definition(u.double(), k.double(), skip.double())) < max(1e-5, torch.finfo(dtype).eps)


@pytest.mark.usefixtures("each_instruction_set")
def test_every_level_of_the_cpu_core_wraps_around_and_reset_forgets():
    u, k = torch.randn(2, 17, 30_000), torch.randn(17, 9000)
    expected = torch.fft.irfft(torch.fft.rfft(u.double(), 2**16) * torch.fft.rfft(k.double(), 2**16))[..., :30_000]
    conv = StreamingConv(k)
    conv(torch.randn(1, 17, 100))
    conv.reset()
    k.zero_()  # it has its own copy
    assert relative_error(in_blocks(conv, u, 777), expected) < 1e-5


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_a_refused_block_changes_nothing(backend):
    u, k = torch.randn(2, 3, 200), torch.randn(3, 100)
    conv = StreamingConv(k, backend=backend)
    with pytest.raises(ValueError, match="channels"):
        conv(u[:, :2])
    first = conv(u[..., :90])
    for wrong in (u[:1], u[:, :2], u[0], u.bfloat16()):
        with pytest.raises(ValueError, match="the first was"):
            conv(wrong)
    assert relative_error(torch.cat([first, conv(u[..., 90:])], 2), definition(u.double(), k.double())) < 1e-5
