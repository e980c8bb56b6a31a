import numpy
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from flashbutterfly import long_conv
from hf_longconv.models.operators_longconv import learned_conv
from support.numerics import relative_error


@given(st.sampled_from([2, 3, 4, 16, 32, 256]), st.integers(1, 700), st.integers(1, 900), st.booleans())
def test_starts_as_the_convolution(radix, taps, length, bidirectional):
    torch.manual_seed(0)
    u, k, skip = torch.randn(2, length, 2).mT, torch.randn(2, taps), torch.randn(2)
    future = torch.randn(2, taps) if bidirectional else None
    expected = long_conv(u.double(), k.double(), skip.double(), k_future=future if future is None else future.double())
    assert relative_error(learned_conv(u, k, skip, torch.zeros(2, radix, radix, 2), future), expected) < 1e-5


def test_learned_blocks_stand_where_the_dft_matrices_stood():
    radix, size = 4, 16
    offsets, u, k = 0.2 * torch.randn(1, radix, radix, 2).double(), torch.randn(8).double(), torch.randn(8).double()
    block = numpy.fft.fft(numpy.eye(radix), norm="ortho") + torch.view_as_complex(offsets)[0].numpy()
    twiddles = numpy.diag(numpy.exp(-2j * numpy.pi * numpy.outer(range(radix), range(radix)).ravel() / size))
    transform = numpy.kron(numpy.eye(radix), block) @ twiddles @ numpy.kron(block, numpy.eye(radix))
    spectra = [transform[:, :8] @ signal.numpy() for signal in (u, k)]
    expected = (transform.conj().T @ (spectra[0] * spectra[1] * size**0.5)).real[:8]
    actual = learned_conv(u[None, None], k[None], torch.zeros(1).double(), offsets)
    assert relative_error(actual[0, 0], torch.from_numpy(expected)) < 1e-12


def test_gradients():
    shapes = [(1, 2, 7), (2, 5), (2,), (2, 2, 2, 2), (2, 5)]
    assert torch.autograd.gradcheck(learned_conv, [torch.randn(shape).double().requires_grad_() for shape in shapes])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_types_are_computed_in_float32(dtype):
    u, weights = torch.randn(1, 2, 300).to(dtype), (torch.randn(2, 300), torch.randn(2), 0.1 * torch.randn(2, 4, 4, 2))
    with torch.autocast("cpu", dtype):
        actual = learned_conv(u, *weights)
    assert torch.equal(actual, learned_conv(u.float(), *weights).to(dtype))
