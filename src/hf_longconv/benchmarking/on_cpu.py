"""Times the operator on a CPU, with no gates, beside `torch.fft` and a copy of the input."""

import argparse
import functools

import torch

from hf_longconv.benchmarking.convolutions import (
    PASSES,
    Shape,
    channels_last,
    error_in_last_channel,
    fft_conv,
    label,
    milliseconds,
    on_backend,
    one_pass,
    random_inputs,
    require_agreement,
)
from hf_longconv.benchmarking.report import Case, Figures, Table

SHAPES = [(32, 128, 256), (32, 128, 1024), (8, 768, 1024), (32, 128, 4096), (8, 128, 16384), (2, 128, 65536)]


def tables(options: argparse.Namespace) -> list[Table]:
    """Returns a table for each pass."""
    columns = {"A copy": "{copy_ms:.2f} ms", f"`{options.backend}`": "{ms:.2f} ms", "`torch.fft`": "{rival_ms:.2f} ms"}
    columns |= {"Gain": "{gain:.1f}×", "Errors": "{error:.0e}, {rival_error:.0e}"}

    def cases(backward: bool) -> list[Case]:
        return [Case(label(shape), functools.partial(_measure, shape, backward, options)) for shape in options.shapes]

    return [Table(title, columns, cases(backward), has_mean=True) for title, backward in PASSES.items()]


def _measure(shape: Shape, backward: bool, options: argparse.Namespace) -> Figures:
    """Gives each convolution its best time and its worst error over the memory layouts."""
    ours, dtype = on_backend(options.backend), getattr(torch, options.dtype)
    u, k, grad_y = contiguous = random_inputs(shape, dtype, options.device, last=False, gated=False)
    layouts = [contiguous, [channels_last(u), k, channels_last(grad_y)]]
    our_layouts = layouts[1:] if options.channels_last else layouts
    for inputs in our_layouts:
        for pair in zip(one_pass(ours, inputs, backward), one_pass(fft_conv, inputs, backward), strict=True):
            require_agreement(*pair, dtype)
    cases = [*((ours, inputs) for inputs in our_layouts), *((fft_conv, inputs) for inputs in layouts)]
    passes = [functools.partial(one_pass, conv, inputs, backward) for conv, inputs in cases]
    errors = [error_in_last_channel(run(), contiguous) for run in passes]
    *times, copy_ms = milliseconds([*passes, functools.partial(torch.empty_like(u).copy_, u)], options)
    ms, rival_ms = min(times[:-2]), min(times[-2:])
    figures = {"ms": ms, "rival_ms": rival_ms, "gain": rival_ms / ms, "copy_ms": copy_ms}
    return figures | {"error": max(errors[:-2]), "rival_error": max(errors[-2:])}
