"""A long convolution whose filter spans both axes of an image, in every direction."""

from typing import Protocol

import torch
from torch import Size, Tensor
from torch.nn import functional

from hf_longconv.layers.convolution import ConvSettings
from hf_longconv.layers.kernel_init import two_dimensional_kernel
from hf_longconv.layers.layout import Layout
from hf_longconv.layers.long_conv import LongConv


class ImageConvSettings(ConvSettings, Protocol):
    """The fields of a model's config that a convolution of images reads."""

    kernel_height: int
    kernel_width: int


class LongConv2d(LongConv):
    """A long convolution over both axes of an image.

        y[i, j] = sum over dy, dx of K[dy, dx] x[i - dy, j - dx] + skip x[i, j]

    `K[0, 0]` is at the kernel's centre. It runs as one long convolution of the image's rows laid end to end, with
    enough zeros between them that no tap wraps around.
    """

    # Not in a checkpoint's code.
    settings: ImageConvSettings

    def forward(self, u: Tensor, layout: Layout | None = None, state: None = None) -> Tensor:  # type: ignore[override]
        """Convolves `u`, which is `(batch, pixels, channels)` row by row, or `(batch, height, width, channels)`."""
        if u.ndim == 4:
            image = u
        elif layout is None or layout.image_width is None or layout.real is not None:
            raise ValueError("a model of images needs `image_width`, and takes no `attention_mask`")
        else:
            image = u.unflatten(1, (-1, layout.image_width))
        _, height, width, _ = image.shape
        down, across = self.settings.kernel_height, self.settings.kernel_width
        if not torch.jit.is_tracing():  # a trace may meet larger images
            down, across = min(height, down), min(width, across)
        unused = across - self.settings.kernel_width, down - self.settings.kernel_height  # negative padding crops
        pitch = width + across - 1
        (kernel,) = self._regularized()
        kernel = functional.pad(kernel, (unused[0], unused[0], unused[1], unused[1]))
        taps = functional.pad(kernel, (0, width - across)).flatten(1)
        centre = (down - 1) * pitch + across - 1
        sides = [taps[:, centre:], functional.pad(taps[:, :centre], (1, 0)).flip(1)]  # a side needs at least one tap
        y = self._convolve(sides, functional.pad(image, (0, 0, 0, across - 1)).flatten(1, 2))
        return y.unflatten(1, (height, pitch))[:, :, :width].flatten(1, 2)

    def extra_repr(self) -> str:
        channels, *taps = self.kernel.shape
        return f"channels={channels}, taps={tuple(taps)}"

    def _kernel_shapes(self, channels: int) -> list[tuple[int, ...]]:
        return [(channels, 2 * self.settings.kernel_height - 1, 2 * self.settings.kernel_width - 1)]

    def _fresh_kernel(self, shape: Size) -> Tensor:
        settings = self.settings
        return two_dimensional_kernel(settings.kernel_init, shape[0], settings.kernel_height, settings.kernel_width)
