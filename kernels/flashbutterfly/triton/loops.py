"""`tl.condition` and `tl.range` for the kernels' loops, with plain stand-ins where older interpreters go wrong.

Before Triton 3.9 the interpreter takes any `tl.condition` for true, so a loop would run past its buffers. In 3.6 it
cannot count up to a kernel's argument with NumPy 2.5. The options are only hints for the compiler.
"""

from collections.abc import Iterator
from typing import Any

import triton.language as tl

from flashbutterfly.triton import is_interpreted


def _plain_condition(holds: Any, **_: Any) -> Any:
    return holds


def _plain_range(start: Any, stop: Any, step: Any, **_: Any) -> Iterator[Any]:
    while stop > start:
        yield start
        start = start + step


loop_condition, loop_range = (_plain_condition, _plain_range) if is_interpreted() else (tl.condition, tl.range)
