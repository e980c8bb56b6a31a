"""Runs `examples/classification.py` with kernel dropout `first`, as the paper has it, or `last`, as its code does."""

import runpy
import sys
from pathlib import Path
from unittest import mock

from torch import Tensor
from torch.nn import functional

from hf_longconv.layers.regularization import Regularization, regularize


def first(kernel: Tensor, settings: Regularization, training: bool = False) -> Tensor:
    return regularize(functional.dropout(kernel, settings.kernel_dropout, training), settings)


def last(kernel: Tensor, settings: Regularization, training: bool = False) -> Tensor:
    return functional.dropout(regularize(kernel, settings), settings.kernel_dropout, training)


if __name__ == "__main__":
    orders = {"first": first, "last": last}
    if len(sys.argv) < 2 or sys.argv[1] not in orders:
        raise SystemExit(f"usage: dropout_order.py first|last [the script's flags]\n{__doc__}")
    with mock.patch("hf_longconv.layers.long_conv.regularize", orders[sys.argv.pop(1)]):
        runpy.run_path(str(Path(__file__).parents[1] / "examples/classification.py"), run_name="__main__")
