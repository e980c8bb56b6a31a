"""Draws the kernels of a model's long convolutions."""

import math
from typing import Any, NamedTuple

import torch
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional

from hf_longconv.models.convolution_longconv import ImplicitConv, LongConv, regularize
from hf_longconv.models.modes_longconv import ModalConv

_MOST_ROWS, _MOST_COLUMNS = 128, 256
_MOSAIC = 2, 4  # rows and columns of an image model's filters
_DECIBELS = 50  # the range of a spectrum's colours
_TITLES = ("Taps, as stored", "After Smooth and Squash", "Spectrum, as stored", "After Smooth and Squash")


class Layer(NamedTuple):
    """One layer's kernels, as stored and after Smooth and Squash.

    Each is `(channels, taps)`, with the taps in order of lag from `first_lag`, or `(channels, height, width)` for
    images. If the layer has several convolutions, their channels follow one another.
    """

    index: int  # type: ignore[assignment]
    stored: Tensor
    regularized: Tensor
    first_lag: int

    @property
    def live(self) -> float:
        """The share of taps that are not zero after Smooth and Squash."""
        return int(self.regularized.count_nonzero()) / self.regularized.numel()


@torch.no_grad()
def layers_of(model: Any) -> list[Layer]:
    """Returns the kernels of each of the model's layers that has long convolutions."""

    def by_lag(past: Tensor, future: Tensor | None = None) -> Tensor:
        """Puts the taps that read the future, whose lags are negative, before those that read the past."""
        return past.detach() if future is None else torch.cat([future.flip(1), past], 1)

    layers = []
    for index, block in enumerate(model.base_model.layers):
        if convs := [module for module in block.modules() if isinstance(module, LongConv | ImplicitConv | ModalConv)]:
            kernels = [conv.kernels() for conv in convs]
            stored = torch.cat([by_lag(*sides) for sides in kernels])
            if not stored.isfinite().all():
                raise ValueError(f"the kernels of layer {index} are not finite")
            after = torch.cat([by_lag(*(regularize(side, convs[0].config) for side in sides)) for sides in kernels])
            layers.append(Layer(index, stored, after, convs[0].taps - stored.shape[1]))
    return layers


def draw_kernels(layers: list[Layer], title: str) -> Figure:
    """Draws each layer's taps and spectra in a row of four panels. All rows share their colour scales."""
    pictures = [_pictures(layer) for layer in layers]
    peak, loudest = (max(row[column].abs().nan_to_num().max().item() for row in pictures) or 1 for column in (0, 2))
    linear = 10 ** round(math.log10(peak / 30))  # a power of ten, or the labels around zero would collide
    scales = {"RdBu_r": SymLogNorm(linear, vmin=-peak, vmax=peak), "magma": Normalize(-_DECIBELS, 0)}
    figure = Figure((14, 1.4 + 1.9 * len(layers)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    grid = figure.subplots(len(layers), 4, squeeze=False)
    for layer, row, panels in zip(layers, pictures, grid, strict=True):
        is_image = layer.stored.ndim == 3
        for column, (picture, axes) in enumerate(zip(row, panels, strict=True)):
            colours = "RdBu_r" if column < 2 else "magma"
            shown = picture if column < 2 else 20 * (picture / loudest).clamp(min=1e-9).log10()
            span = (layer.first_lag - 0.5, layer.first_lag + layer.stored.shape[1] - 0.5) if column < 2 else (0, 0.5)
            shape = {} if is_image else {"extent": (*span, len(layer.stored), 0), "aspect": "auto"}
            axes.imshow(shown.numpy(), colours, scales[colours], interpolation="nearest", **shape)
            if is_image:
                axes.set(xticks=[], yticks=[], facecolor="grey")
        rows_label = "strongest filters" if is_image else "channel"
        panels[0].set_ylabel(f"Layer {layer.index}: {layer.live:.1%} alive\n{rows_label}")
    image_labels = "Offset 0 is at a filter's centre", "Frequency 0 is at the centre"
    labels = image_labels if is_image else ("Lag", "Cycles a step")
    for column, name in enumerate(_TITLES):
        grid[0, column].set_title(name)
        grid[-1, column].set_xlabel(labels[column // 2])
    placement: dict[str, Any] = {"aspect": 50, "fraction": 0.25 / figure.get_figheight(), "pad": 0.01}
    for columns, label in ((grid[:, :2], "Tap; white is 0"), (grid[:, 2:], "Gain in dB, from the largest")):
        figure.colorbar(columns[0, 0].images[0], ax=columns, label=label, location="bottom", **placement)
    return figure


def _pictures(layer: Layer) -> list[Tensor]:
    """Returns a layer's four pictures, in the order of `_TITLES`."""
    if layer.stored.ndim == 2:
        stride = math.ceil(len(layer.stored) / _MOST_ROWS)
        taps = layer.stored[::stride], layer.regularized[::stride]
        spectra = (torch.fft.rfft(kernels, 2 * kernels.shape[1]).abs() for kernels in taps)
        return [_narrowed(picture) for picture in (*taps, *spectra)]
    strongest = layer.regularized.flatten(1).norm(dim=1).argsort(descending=True)[: math.prod(_MOSAIC)]
    filters = [kernels[strongest] for kernels in (layer.stored, layer.regularized)]
    spectra = (torch.fft.fftshift(torch.fft.fft2(kernels).abs(), (1, 2)) for kernels in filters)
    return [_mosaic(tiles) for tiles in (*filters, *spectra)]


def _narrowed(picture: Tensor) -> Tensor:
    """Narrows a picture by keeping the largest value of each stretch, as means of signed taps would fade to zero."""
    stretch = math.ceil(picture.shape[1] / _MOST_COLUMNS)
    return picture.gather(1, functional.max_pool1d(picture.abs(), stretch, ceil_mode=True, return_indices=True)[1])


def _mosaic(tiles: Tensor) -> Tensor:
    """Lays filters out in a grid, each in a frame of NaN, which is drawn grey."""
    framed = functional.pad(tiles, (1, 1, 1, 1, 0, math.prod(_MOSAIC) - len(tiles)), value=math.nan)
    return framed.unflatten(0, _MOSAIC).transpose(1, 2).flatten(2).flatten(0, 1)
