"""Adapts a model that reads images as sequences of pixels to images of another size."""

import copy
from typing import Any

import torch
from torch import Tensor

from hf_longconv.models.convolution_longconv import LongConv, regularize

KERNEL_FIELDS = ("kernel_length", "kernel_form", "kernel_init", "squash")  # those that stretching may change


@torch.no_grad()
def stretched_model(model: Any, side: int, new_side: int, fields: dict[str, Any]) -> Any:
    """Returns a copy of `model` whose kernels reach as far, as a share of the image, at the `new_side`.

    The copy stores each tap. `fields` may set any of its config's `KERNEL_FIELDS`.
    """
    if fields.get("kernel_form", "direct") != "direct":
        raise ValueError("--stretch_kernels gives kernels that store each tap; pass --kernel_form direct")
    if model.config.block_type == "hyena" or model.config.butterfly_block_size or model.config.smooth_width:
        raise ValueError("--stretch_kernels cannot stretch Hyena's filters, a learned Butterfly, or smoothed kernels")
    config = copy.deepcopy(model.config)
    config.update({"kernel_length": max(1, config.kernel_length * new_side**2 // side**2), "kernel_form": "direct"})
    config.update({name: fields[name] for name in KERNEL_FIELDS if name in fields})
    weights = model.state_dict()
    for name, conv in model.named_modules():
        if isinstance(conv, LongConv):
            used = [regularize(kernel, conv.config) for kernel in conv.kernels()]
            kernels = stretch(used, side, new_side, config.kernel_length)
            for part, kernel in zip(("kernel", "future_kernel"), kernels, strict=False):
                weights[f"{name}.{part}"] = kernel + config.squash * kernel.sign()  # Squash will take that off again
    stretched = type(model)(config)
    stretched.load_state_dict(weights)
    return stretched


def stretch(kernels: list[Tensor], side: int, new_side: int, taps: int) -> list[Tensor]:
    """Resizes a `(channels, taps)` kernel over the past, and any over the future, as the 2-D filter that they form.

    Each tap is shared among the new taps around its place, so the sum is kept, but for lags that the result lacks.
    """
    past, future = kernels[0], kernels[1] if len(kernels) > 1 else kernels[0][:, :0]
    lags = torch.arange(-future.shape[1], past.shape[1])
    rows = (lags + side // 2).div(side, rounding_mode="floor")  # a lag near a whole row is a small step sideways
    (down, down_shares), (across, across_shares) = (_spread(x, new_side / side) for x in (rows, lags - rows * side))
    new_lags = (new_side * down[:, :, None] + across[:, None, :]).flatten()
    shares = down_shares[:, :, None] * across_shares[:, None, :]
    values = (torch.cat([future.flip(1), past], 1)[..., None, None] * shares).flatten(1)
    kept = (-taps <= new_lags) & (new_lags < taps)
    both = past.new_zeros(len(past), 2 * taps).index_add(1, new_lags[kept] + taps, values[:, kept])
    return [both[:, taps:], both[:, :taps].flip(1)][: len(kernels)]


def _spread(offsets: Tensor, ratio: float) -> tuple[Tensor, Tensor]:
    """Returns, for each old pixel, the new ones around it and the share of it that each covers."""
    centres, reach = ratio * offsets[:, None], int(ratio / 2) + 2
    pixels = centres.round() + torch.arange(-reach, reach + 1)
    covered = (pixels + 0.5).minimum(centres + ratio / 2) - (pixels - 0.5).maximum(centres - ratio / 2)
    return pixels.long(), covered.clamp(min=0) / ratio
