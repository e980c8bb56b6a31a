"""Compiles the `triton` backend's launches for a GPU that is not here, and reads what they need from the binaries."""

import math
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from flashbutterfly.triton.passes import vendor_options


class Target(NamedTuple):
    gpu: GPUTarget
    shared_bytes: int  # the most that one program may ask for


TARGETS = {
    "sm_80": Target(GPUTarget("cuda", 80, 32), 163 << 10),
    "sm_89": Target(GPUTarget("cuda", 89, 32), 99 << 10),
    "sm_90": Target(GPUTarget("cuda", 90, 32), 227 << 10),
    "gfx942": Target(GPUTarget("hip", "gfx942", 64), 64 << 10),
}


class Resources(NamedTuple):
    registers: int
    spilled_bytes: int  # a thread
    shared_bytes: int
    matrix_instructions: int
    bytes_moved: int  # to and from global memory, by the whole launch, if no load is masked and no loop repeats


def compile_launch(target: Target, kernel: Any, programs: int, arguments: Sequence[Any], options: Any) -> Resources:
    """Specialises the kernel on its arguments with Triton's own binder, as a launch does."""
    backend = make_backend(target.gpu)
    options = options | vendor_options(kernel, is_nvidia=target.gpu.backend == "cuda")
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    parsed, signature, constants, attributes = kernel._pack_args(backend, options, *bind(*arguments, **options))
    compiled = triton.compile(ASTSource(kernel, signature, constants, attributes), target.gpu, parsed.__dict__)
    registers, spilled, matrix = (_read_nvidia if target.gpu.backend == "cuda" else _read_amd)(compiled.asm)
    return Resources(
        registers, spilled, compiled.metadata.shared, matrix, programs * _bytes_moved(compiled.asm["ttir"])
    )


def missed_marks(target: str, dtype: str, launches: Sequence[Resources]) -> tuple[tuple[int, ...], list[str]]:
    """The worst registers, spills, shared memory and matrix instructions of the launches, and the marks they miss."""
    registers, spilled, shared, _, _ = map(max, zip(*launches, strict=True))
    matrix = min(launch.matrix_instructions for launch in launches)
    must_not_spill = dtype != "float32" and target in ("sm_80", "sm_90")
    marks = {
        "shared memory": shared <= TARGETS[target].shared_bytes,
        "matrix": matrix,
        "spills": not (spilled and must_not_spill),
    }
    return (registers, spilled, shared, matrix), [mark for mark, met in marks.items() if not met]


def report(measure: Callable[..., tuple[str, list[str]]], *arguments: Iterable[Any]) -> None:
    """Prints each case's row, and fails if any has missed a mark."""
    missed = []
    with ProcessPoolExecutor(initializer=torch.set_num_threads, initargs=(1,)) as pool:
        for row, misses in pool.map(measure, *arguments):
            print(row, flush=True)
            missed += misses
    if missed:
        raise SystemExit("Missed:\n" + "\n".join(missed))


def _read_nvidia(asm: Any) -> tuple[int, int, int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        cubin.write(asm["cubin"])
        cubin.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin.name], text=True)
    matrix = len(re.findall(r"\bmma\.sync|\bwgmma\.mma_async", asm["ptx"]))
    return _number("REG:", usage), _number("STACK:", usage), matrix  # nothing but spills uses the stack


def _read_amd(asm: Any) -> tuple[int, int, int]:
    code = asm["amdgcn"]
    return _number(r"\.vgpr_count:", code), _number(r"\.private_segment_fixed_size:", code), code.count("v_mfma")


def _number(label: str, text: str) -> int:
    (value,) = re.findall(rf"{label}\s*(\d+)", text)
    return int(value)


def _bytes_moved(ttir: str) -> int:
    accesses = re.findall(r"tt\.(?:load|store) .*: tensor<([\dx]+)x!tt\.ptr<b?f(\d+)>>", ttir)
    return sum(math.prod(map(int, shape.split("x"))) * int(bits) // 8 for shape, bits in accesses)
