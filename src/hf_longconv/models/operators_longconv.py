"""The operators: `flashbutterfly`'s where it is installed, and otherwise plain torch. Also the learned Butterfly."""

import math

import torch
from torch import Tensor
from torch.nn import functional

try:
    from flashbutterfly import BACKENDS, MAX_LENGTH, long_conv
    from flashbutterfly.butterfly import block_product
except ImportError:
    BACKENDS, MAX_LENGTH = ("auto", "torch", "direct"), 2**24  # type: ignore[assignment]

    def long_conv(u, k, skip=None, *, k_future=None, in_gate=None, out_gate=None, backend="auto"):  # type: ignore
        """Returns `out_gate * (conv(k, x) + skip x)`, where `x = in_gate * u` is `(batch, channels, length)`."""
        if backend not in BACKENDS:
            raise ValueError(f"the backend {backend!r} needs the hf-longconv package; this code has only {BACKENDS}")
        x, length = u.to(torch.promote_types(u.dtype, torch.float32)), u.shape[-1]
        x = x if in_gate is None else x * in_gate
        future = k[:, :0] if k_future is None else k_future[:, :length]
        taps, ahead = torch.cat([future.flip(1), k[:, :length]], 1).to(x.dtype), future.shape[1]
        if backend == "direct":
            padded = functional.pad(x, (taps.shape[1] - 1 - ahead, ahead))
            y = functional.conv1d(padded, taps.flip(1)[:, None], groups=taps.shape[0])
        else:
            size = 2 ** math.ceil(math.log2(length + taps.shape[1]))
            y = torch.fft.irfft(torch.fft.rfft(x, size) * torch.fft.rfft(taps, size), size)[..., ahead : ahead + length]
        y = y if skip is None else y + skip[:, None] * x
        return (y if out_gate is None else y * out_gate).to(u.dtype)

    def block_product(blocks: Tensor, x: Tensor, *, backend: str = "auto") -> Tensor:
        """Multiplies `x` by a block-diagonal matrix."""
        return torch.einsum("gopij,bgijc->bgopc", blocks, x).contiguous()


def learned_conv(
    u: Tensor, k: Tensor, skip: Tensor, offsets: Tensor, k_future: Tensor | None = None, *, backend: str = "auto"
) -> Tensor:
    """Applies a long convolution whose Fourier transform has learned blocks.

    It equals `long_conv` while `offsets` is zero. Otherwise it is neither a convolution nor causal.
    `offsets` is `(channels, r, r, 2)`: what each channel adds to the unitary DFT matrix of size r. The other arguments
    are those of `long_conv`. The transform's size depends only on the number of taps. A longer input is cut into
    chunks, whose results overlap and add.
    """
    batch, channels, length = u.shape
    taps, dtype = k.shape[1], torch.promote_types(u.dtype, torch.float32)
    with torch.autocast(u.device.type, enabled=False):
        transform = _Transform(2 * taps, offsets.to(dtype), backend)
        chunks = functional.pad(u.to(dtype), (0, -length % taps)).unflatten(2, (-1, taps)).transpose(1, 2)
        spectrum = transform.forward(chunks.flatten(0, 1))

        def circular(kernel: Tensor) -> Tensor:
            """Convolves each chunk circularly with `kernel`, giving `(batch, chunks, channels, size)`."""
            product = _multiply(spectrum, transform.forward(kernel[None].to(dtype)) * transform.size**0.5)
            return transform.inverse(product).unflatten(0, (batch, -1))

        past = circular(k)
        y = past[..., :taps] + functional.pad(past[:, :-1, :, taps : 2 * taps], (0, 0, 0, 0, 1, 0))
        # The future taps spill into the previous chunk and the past ones into the next. One product would mix the two.
        if k_future is not None:
            future = circular(functional.pad(k_future.flip(1), (transform.size - taps, 0)))
            y = y + future[..., :taps] + functional.pad(future[:, 1:, :, -taps:], (0, 0, 0, 0, 0, 1))
        y = y.transpose(1, 2).reshape(batch, channels, -1)[..., :length]
        return (y + skip[:, None] * u).to(u.dtype)


class _Transform:
    """A unitary transform of at least `points` points: as many learned stages as fit, then a fixed one for the rest.

    A stage multiplies the leading digit of the time index by a block and by twiddles, and moves that digit to the end.
    Complex numbers are pairs of real ones, since neither compilers nor exporters handle complex tensors well.
    """

    def __init__(self, points: int, offsets: Tensor, backend: str) -> None:
        self._backend = backend
        channels, radix = offsets.shape[:2]
        learned = _dft_blocks(radix, offsets, offsets.permute(0, 3, 1, 2))
        self._blocks, self.size = [learned], radix
        while self.size * radix <= points:
            self._blocks.append(learned)
            self.size *= radix
        if (rest := math.ceil(points / self.size)) > 1:
            self._blocks.append(_dft_blocks(rest, offsets).expand(channels, -1, -1, -1, -1))
            self.size *= rest
        self._twiddles, earlier_radices = [], 1
        for blocks in self._blocks[:-1]:
            radix = blocks.shape[2]
            later_time = torch.arange(self.size // radix, device=offsets.device) // earlier_radices
            self._twiddles.append(_roots(radix, later_time, self.size // earlier_radices, offsets))
            earlier_radices *= radix

    def forward(self, real: Tensor) -> Tensor:
        """Pads a real `(batch, channels, length)` signal, and returns its spectrum, `(batch, channels, 2, size)`."""
        x = functional.pad(real, (0, self.size - real.shape[2]))[:, :, None]
        for blocks, twiddles in zip(self._blocks, [*self._twiddles, None], strict=True):
            x, blocks = x.unflatten(3, (blocks.shape[2], -1)), blocks[:, :, :, : x.shape[2]]  # at first `x` is real
            x = learned_stage(blocks, x, twiddles, False, self._backend).mT.flatten(3)
        return x

    def inverse(self, x: Tensor) -> Tensor:
        """Transforms a spectrum back, and returns only the real part, `(batch, channels, size)`."""
        stages = [self._blocks[0][:, :, :, :1], *self._blocks[1:]]
        for blocks, twiddles in reversed(list(zip(stages, [*self._twiddles, None], strict=True))):
            x = x.unflatten(3, (-1, blocks.shape[2])).mT
            x = learned_stage(blocks, x, twiddles, True, self._backend).flatten(3)
        return x[:, :, 0]


def learned_stage(blocks: Tensor, x: Tensor, twiddles: Tensor | None, inverse: bool, backend: str) -> Tensor:
    """Multiplies `x` by the blocks and then by any twiddles or, if `inverse`, by the transpose of that map."""
    if inverse:
        x = x if twiddles is None else _multiply(x, twiddles, conjugate=True)
        return block_product(blocks.permute(0, 3, 4, 1, 2), x, backend=backend)
    x = block_product(blocks, x, backend=backend)
    return x if twiddles is None else _multiply(x, twiddles)


def _multiply(a: Tensor, b: Tensor, conjugate: bool = False) -> Tensor:
    """Returns the complex product of `a` and `b`, or of `a` and the conjugate of `b`."""
    (a_re, a_im), (b_re, b_im) = a.unbind(2), b.unbind(2)
    b_im = -b_im if conjugate else b_im
    return torch.stack([a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re], 2)


def _roots(frequencies: int, times: Tensor, period: int, like: Tensor) -> Tensor:
    """Returns the roots of unity `exp(-2πi f t / period)`, as `(1, 1, 2, frequencies, times)`."""
    turns = torch.arange(frequencies, device=like.device)[:, None] * times % period
    angles = turns.to(like.dtype) * (-2 * math.pi / period)
    return torch.stack([angles.cos(), angles.sin()])[None, None]


def _dft_blocks(size: int, like: Tensor, offsets: Tensor | float = 0) -> Tensor:
    """Returns the unitary DFT matrix plus `offsets` as real blocks, `(channels, part, frequency, part, time)`."""
    re, im = (_roots(size, torch.arange(size, device=like.device), size, like)[0] * size**-0.5 + offsets).unbind(1)
    return torch.stack([torch.stack([re, -im], 2), torch.stack([im, re], 2)], 1)
