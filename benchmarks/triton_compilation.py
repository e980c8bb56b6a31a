"""Compiles the `triton` backend's launches for a GPU that is not here, and reads what they need from the binaries."""

import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from flashbutterfly.operands import Operands, empty_gradients, empty_like
from flashbutterfly.triton import launches
from flashbutterfly.triton.calls import Call

LAYOUTS = ("contiguous", "channels-last")
DTYPES = ("bfloat16", "float16", "float32")
_NO_PRODUCTS = ("restage", "sum_taps", "correlate_taps", "join_taps", "split_gradient", "add_shares")
_TENSOR_COLUMNS = 512


class Target(NamedTuple):
    gpu: GPUTarget
    shared_bytes: int  # the most that one program may ask for

    @property
    def is_nvidia(self) -> bool:
        return bool(self.gpu.backend == "cuda")


TARGETS = {
    "sm_80": Target(GPUTarget("cuda", 80, 32), 163 << 10),
    "sm_89": Target(GPUTarget("cuda", 89, 32), 99 << 10),
    "sm_90": Target(GPUTarget("cuda", 90, 32), 227 << 10),
    "sm_100": Target(GPUTarget("cuda", 100, 32), 227 << 10),
    "sm_120": Target(GPUTarget("cuda", 120, 32), 99 << 10),
    "gfx942": Target(GPUTarget("hip", "gfx942", 64), 64 << 10),
}


class Resources(NamedTuple):
    registers: int
    spilled_bytes: int  # a thread
    shared_bytes: int
    tensor_columns: int  # of tensor memory, which only sm_100 has
    lacks_matrix_instructions: bool
    has_stray_descriptor: bool


def make_call(
    shape: Sequence[int], dtype: str, layout: str, taps: int | None, backward: bool, gated: bool = True
) -> Call:
    """On tensors that have no memory."""
    u = torch.empty(shape, dtype=getattr(torch, dtype), device="meta")
    u = u.mT.contiguous().mT if layout == "channels-last" else u
    k = u.new_empty(shape[1], taps or shape[2], dtype=torch.float32)
    operands = Operands(u, k, k[:, 0], None, *(empty_like(u) if gated else None for _ in range(2)))
    return Call(operands, empty_like(u), empty_gradients(operands, [True] * len(operands)) if backward else None)


def launches_of(call: Call, target: Target) -> list[tuple[Any, int, dict[str, Any]]]:
    found: list[tuple[Any, int, dict[str, Any]]] = []
    call.run(call.plan_for(target.gpu.arch if target.is_nvidia else 0), lambda *launch: found.append(launch))
    return found


def specialise(target: Target, kernel: Any, arguments: dict[str, Any]) -> tuple[Any, Any]:
    """The source and options that a launch would compile, by Triton's own binder."""
    backend, arguments = make_backend(target.gpu), arguments | launches.options(kernel, arguments, target.is_nvidia)
    bind = create_function_from_signature(kernel.signature, kernel.params, backend)
    parsed, signature, constants, attributes = kernel._pack_args(backend, arguments, *bind(**arguments))
    return ASTSource(kernel, signature, constants, attributes), parsed.__dict__


def compile_launch(target: Target, kernel: Any, arguments: dict[str, Any]) -> Any:
    source, options = specialise(target, kernel, arguments)
    return triton.compile(source, target.gpu, options)


def resources(compiled: Any) -> Resources:
    if "cubin" in compiled.asm:
        usage, has_matrix = dump(compiled, "-res-usage"), re.search(r"mma\.sync|wgmma|gen05\.mma", compiled.asm["ptx"])
        registers, spilled = _number("REG:", usage), _number("STACK:", usage)  # nothing but spills uses the stack
    else:
        code = compiled.asm["amdgcn"]
        registers, spilled = _number(r"\.vgpr_count:", code), _number(r"\.private_segment_fixed_size:", code)
        has_matrix = re.search("v_mfma", code)
    columns, lacks_matrix = (
        getattr(compiled.metadata, "tmem_size", 0),
        not (has_matrix or compiled.name in _NO_PRODUCTS),
    )
    is_stray = "wgmma" in compiled.asm.get("ptx", "") and has_stray_descriptor(dump(compiled, "-sass"))
    return Resources(registers, spilled, compiled.metadata.shared, columns or 0, lacks_matrix, is_stray)


def has_stray_descriptor(sass: str) -> bool:
    """Whether an H100's product takes an operand's address from a register that does not yet hold it.

    ptxas 12.8 can move the write of such a register past its use, and the kernel then crashes. A sound descriptor is
    computed in uniform registers, from constants and the program's place, and never from the kernel's arguments.
    """
    is_sound: dict[int, bool] = {}
    for opcode, operands in re.findall(r"\*/\s+(?:@\S+ )?(\S+) (.*?);", sass):
        registers = [int(number) for number in re.findall(r"\bUR(\d+)", operands)]
        if opcode.startswith(
            "HGMMA"
        ):  # four registers hold two descriptors; the first is unused if `a` is in registers
            if not all(is_sound.get(registers[0] + i) for i in range(2 * bool(re.match(r"R\d+, R", operands)), 4)):
                return True
        elif re.match(r"(P\w+, )?UR\d", operands) and re.match("U|[RS]2UR", opcode):
            (target, *sources), words = registers, range(1 + (".64" in opcode))
            sound = not opcode.startswith("ULDC") and all(is_sound.get(x + word) for x in sources for word in words)
            is_sound |= {target + word: sound for word in words}
    return False


def dump(compiled: Any, flag: str) -> str:
    tool = Path(triton.knobs.nvidia.cuobjdump.path)  # it calls the `nvdisasm` beside it
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        cubin.write(compiled.asm["cubin"])
        cubin.flush()
        environment = os.environ | {"PATH": str(tool.parent)}
        return subprocess.run(
            [tool, flag, cubin.name], capture_output=True, text=True, check=True, env=environment
        ).stdout


def missed_marks(target: str, used: Resources, may_spill: bool = False) -> list[str]:
    marks = {
        "shared memory": used.shared_bytes > TARGETS[target].shared_bytes,
        "tensor memory": used.tensor_columns > _TENSOR_COLUMNS,
        "matrix instructions": used.lacks_matrix_instructions,
        "a miscompiled descriptor": used.has_stray_descriptor,
        "spills": used.spilled_bytes and not may_spill and target in ("sm_80", "sm_90"),
    }
    return [mark for mark, missed in marks.items() if missed]


def report(measure: Callable[..., tuple[str, list[str]]], *arguments: Iterable[Any]) -> None:
    """Prints each case's row, and fails if any has missed a mark."""
    missed = []
    with ProcessPoolExecutor(initializer=torch.set_num_threads, initargs=(1,)) as pool:
        for row, misses in pool.map(measure, *arguments):
            print(row, flush=True)
            missed += misses
    if missed:
        raise SystemExit("Missed:\n" + "\n".join(missed))


def _number(label: str, text: str) -> int:
    (value,) = re.findall(rf"{label}\s*(\d+)", text)
    return int(value)
