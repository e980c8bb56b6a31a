"""Finds the compiled libraries, and picks one for the processor."""

import ctypes
import functools
import os
from pathlib import Path

from flashbutterfly.cpu import abi

_OVERRIDE = "FLASHBUTTERFLY_ISA"
_VECTOR_EXTENSIONS = ("avx512", "avx2", "neon")  # fastest first
_REMEDY = (
    "To get the fast path, install GCC or Clang (Debian: `apt install g++`; macOS: `xcode-select --install`), "
    "then repeat the package's `pip install` with `--force-reinstall --no-deps --no-cache-dir`."
)


def _path(instruction_set: str) -> Path:
    return Path(__file__).with_name(f"libcore_{instruction_set}.so")


@functools.cache
def _load(instruction_set: str) -> ctypes.CDLL:
    return abi.load(_path(instruction_set))


def why_unavailable() -> str | None:
    """Returns why the `cpu` backend cannot run, or `None` if it can."""
    if reason := _why_not_loaded():
        return reason
    if (forced := os.environ.get(_OVERRIDE)) and forced not in instruction_sets():
        return f"{_OVERRIDE} must be one of {instruction_sets()} on this machine, got {forced!r}"
    return None


@functools.cache
def _why_not_loaded() -> str | None:
    if not _path("portable").exists():
        return f"the C++ core was not compiled when the package was installed. {_REMEDY}"
    try:
        _load("portable")
    except (OSError, AttributeError) as error:  # a library from older sources lacks some functions
        return f"the C++ core does not load ({error}). {_REMEDY}"
    return None


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Returns the instruction sets that were compiled and that this processor runs, fastest first."""
    if _why_not_loaded():
        return ()
    processor_has = _load("portable").flashbutterfly_processor_has
    return *(name for name in _VECTOR_EXTENSIONS if _path(name).exists() and processor_has(name.encode())), "portable"


def instruction_set() -> str:
    """Returns the instruction set in use: the one that `FLASHBUTTERFLY_ISA` names, or else the fastest."""
    return os.environ.get(_OVERRIDE) or instruction_sets()[0]


def library() -> ctypes.CDLL:
    """Returns the compiled core for the instruction set in use."""
    return _load(instruction_set())
