"""Launches kernels, and tells which launches make Triton compile a kernel again."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from triton.runtime import driver

from flashbutterfly.triton import is_interpreted
from flashbutterfly.triton.memory import COUNTS
from flashbutterfly.triton.tiles import Tile

Launch = Callable[[Any, int, dict[str, Any]], None]  # a kernel, its number of programs, and its arguments and options


def current_capability() -> int:
    """Returns the `Tile.capability` of the device that Triton now compiles for."""
    target = None if is_interpreted() else driver.active.get_current_target()
    return target.arch if target is not None and target.backend == "cuda" else 0


def options(kernel: Any, arguments: dict[str, Any], is_nvidia: bool) -> dict[str, Any]:
    """Returns the compiler options for a launch, which on NVIDIA include a register limit for three kernels.

    Without a limit, ptxas spills a few of their values: in `convolve` to load early, elsewhere to save registers.
    """
    limit = 255 if kernel.__name__ in ("grouped_matmul", "from_spectrum") else None
    if kernel.__name__ == "convolve" and arguments["tile"].values == 4096:
        limit = 255 if arguments["tile"].precise else 200
    return {"enable_fp_fusion": True} | ({"maxnreg": limit} if limit and is_nvidia else {})


def launch_now(kernel: Any, programs: int, arguments: dict[str, Any]) -> Any:
    """Launches `programs` programs of a kernel, with no trial. Returns the binary, or None from the interpreter."""
    return kernel[(programs,)](**arguments, **options(kernel, arguments, is_nvidia=torch.version.hip is None))


def run_tiles(launch: Launch, kernel: Any, shape: Sequence[int], tile: Tile, /, **arguments: Any) -> None:
    """Launches one program for each tile of a `(batch, channels, length)` tensor."""
    counts = tile.covering(*shape[1:])
    programs = shape[0] * counts["groups"] * counts["pieces"]
    launch(kernel, programs, arguments | counts | {"tile": tile, "num_warps": tile.warps})


def binary_of(kernel: Any, arguments: dict[str, Any]) -> Hashable:
    """Returns a key that is equal for launches that run the same compiled binary.

    Arguments named in capitals are compile-time constants, so their values are part of the key.
    """
    return kernel.__name__, *(
        value if name.isupper() or name.startswith("num_") else value >= 2**31 if name in COUNTS else _traits(value)
        for name, value in arguments.items()
    )


def _traits(value: Any) -> Hashable:
    """Returns the properties of an argument on which Triton specialises a kernel."""
    if isinstance(value, int):
        return value == 1, value % 16 == 0, value >= 2**31
    if isinstance(value, Tensor):  # AMD has other instructions for storage under 2 GB
        is_large = torch.version.hip is not None and value.untyped_storage().nbytes() >= 2**31
        return value.dtype, value.data_ptr() % 16 == 0, is_large
    return tuple(map(_traits, value)) if isinstance(value, tuple) else value
