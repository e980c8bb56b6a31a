"""Times what a repeated, gated call costs the host, through Triton's real compiler and launcher, with no GPU.

The launches go to `idle_driver.c`, and compute nothing. The tensors are tiny, so that the `torch` backend, which does
compute, spends its time on the host's work too.
"""

import argparse
import contextlib
import ctypes
import functools
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import torch
import triton
from torch import Tensor
from triton.backends.nvidia import driver as nvidia

import flashbutterfly.triton
from flashbutterfly import backends, long_conv
from flashbutterfly.timing import describe_machine, median_seconds
from triton_compilation import LAYOUTS, TARGETS

SHAPE, CALLS = (2, 8, 32), 100


@contextlib.contextmanager
def idle_gpu() -> Iterator[ctypes.c_long]:
    """Sends the `triton` backend's calls on CPU tensors to an idle H100. Yields the count of launches."""
    source, home = Path(__file__).with_name("idle_driver.c"), Path(nvidia.__file__).parent
    # The header renames some calls to a later version of them.
    called, written = (set(re.findall(r"\b(cu[A-Z]\w+)\(", path.read_text())) for path in (home / "driver.c", source))
    aliases = [f"-Wl,--defsym={name}{version}=succeed" for name in called - written for version in ("", "_v2")]
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as patches:
        library = Path(folder, "libcuda.so.1")
        build = ["cc", "-shared", "-fPIC", f"-I{home}/include", f"-Wl,-soname,{library.name}", *aliases]
        subprocess.run([*build, "-o", library, source], check=True)
        loaded = ctypes.CDLL(str(library))
        patches.enter_context(mock.patch.dict(os.environ, TRITON_LIBCUDA_PATH=folder))
        driver = nvidia.CudaDriver()
        driver.get_current_target = lambda: TARGETS["sm_90"].gpu
        driver.get_current_device = driver.get_current_stream = lambda *_: 0
        triton.runtime.driver.set_active(driver)
        patches.enter_context(mock.patch.dict(vars(flashbutterfly.triton), why_unavailable=lambda: None))
        patches.enter_context(mock.patch("flashbutterfly.triton.guard._try_out"))  # there is no result to check
        patches.enter_context(mock.patch.dict(backends._FASTEST, cpu="triton"))
        yield ctypes.c_long.in_dll(loaded, "launches")


def repeat(backend: str, operands: list[Tensor], backward: bool, calls: int) -> None:
    u, k, skip, in_gate, out_gate = operands
    with torch.set_grad_enabled(backward):
        for _ in range(calls):
            y = long_conv(u, k, skip, in_gate=in_gate, out_gate=out_gate, backend=backend)
            if backward:
                torch.autograd.grad(y, operands, u)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=21)
    options = parser.parse_args()
    print(f"{describe_machine()}, Triton {triton.__version__}\n")
    print("| Layout | Pass | Launches | `triton` | `torch` |\n|---|---|--:|--:|--:|")
    with idle_gpu() as launches:
        for layout in LAYOUTS:
            u, *gates = (torch.randn(SHAPE).bfloat16() for _ in range(3))
            u, *gates = (x.mT.contiguous().mT if layout == "channels-last" else x for x in (u, *gates))
            operands = [x.requires_grad_() for x in (u, torch.randn(SHAPE[1:]), torch.randn(SHAPE[1]), *gates)]
            for backward, title in enumerate(("Forward", "Forward and backward")):
                launches.value = 0
                runs = [functools.partial(repeat, x, operands, bool(backward), CALLS) for x in ("triton", "torch")]
                times = " | ".join(f"{1e6 * total / CALLS:.0f} µs" for total in median_seconds(runs, options.rounds))
                print(f"| {layout} | {title} | {launches.value / CALLS / (options.rounds + 1):g} | {times} |")


if __name__ == "__main__":
    main()
