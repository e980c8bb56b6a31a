"""Launches kernels, and tells which launches make Triton compile a kernel again."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
import triton
from torch import Tensor
from torch.torch_version import TorchVersion
from triton.runtime import driver

from flashbutterfly.triton import is_interpreted
from flashbutterfly.triton.memory import COUNTS
from flashbutterfly.triton.tiles import HOPPER, Tile

Launch = Callable[[Any, int, dict[str, Any]], None]  # a kernel, its number of programs, and its arguments and options
_IS_TRITON_39 = TorchVersion(triton.__version__) >= "3.9"  # or later. Its kernels need a few more registers


def current_capability() -> int:
    """Returns the `Tile.capability` of the device that Triton now compiles for."""
    target = None if is_interpreted() else driver.active.get_current_target()
    return target.arch if target is not None and target.backend == "cuda" else 0


def options(kernel: Any, arguments: dict[str, Any], is_nvidia: bool) -> dict[str, Any]:
    """Returns the compiler options for a launch, which on NVIDIA may include a limit on a thread's registers."""
    limit = _register_limit(kernel.__name__, arguments) if is_nvidia else None
    return {"enable_fp_fusion": True} | ({"maxnreg": limit} if limit else {})


def _register_limit(kernel: str, arguments: dict[str, Any]) -> int | None:
    """Without a limit, ptxas spills a few values: in `convolve` to load early, and elsewhere to save registers."""
    if kernel in ("grouped_matmul", "from_spectrum"):
        return 255
    if (tile := arguments.get("tile")) is None:
        return None
    if kernel != "convolve":
        return 255 if _IS_TRITON_39 and (kernel, tile.rows) in (("differentiate", 16), ("outer_pass", 32)) else None
    is_tuned = tile.capability == HOPPER and not tile.precise
    if is_tuned and not _IS_TRITON_39 and tile.values in (1024, 4096) and not arguments["UPPER"]:
        return 168  # three warps then fit each scheduler in place of two, which takes off up to a quarter of the time
    return (255 if tile.precise else 200) if tile.values == 4096 else None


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
