"""Counts the warp-instructions of a gated call on 64 × 768 rows, and from them the least time that a GPU could take.

Each instruction up to the last EXIT counts, predicated or not, and a loop's body counts by its trips.
"""

import argparse
import collections
import math
import re
from typing import Any, NamedTuple

import torch
from torch.utils import _pytree as pytree

from triton_compilation import DTYPES, LAYOUTS, TARGETS, compile_launch, dump, launches_of, make_call, resources

CHANNELS = 768
CLASSES = {
    "Matrix": "HMMA|HGMMA",
    "Float16": "HADD2|HMUL2|HFMA2",
    "Float32": "FADD|FMUL|FFMA|FMNMX|FSEL|FSETP|MUFU",
    "Packing": "F2F|PRMT",
    "Global": "LDG|STG",
    "Shared": "LDS|STS|SHFL|BAR",
    "Other": "",
}


class Device(NamedTuple):
    """Peak rates, from the maker's data sheet, for one millisecond."""

    name: str
    instructions: float
    multiply_adds: float
    memory_bytes: float
    on_chip_bytes: float  # through L1 and shared memory: 128 a cycle for each multiprocessor


DEVICES = {
    80: Device("A100 SXM", 108 * 4 * 1.41e6, 156e9, 2.039e9, 108 * 128 * 1.41e6),
    90: Device("H100 SXM", 132 * 4 * 1.75e6, 495e9, 3.35e9, 132 * 128 * 1.75e6),
}


def _tensors(tree: Any) -> list[torch.Tensor]:
    return list({id(leaf): leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, torch.Tensor)}.values())


def executed(sass: str, trips: float | None) -> dict[str, float]:
    """How often a warp issues each instruction. `trips` is that of the one loop, or None if there should be none."""
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?\w+\s+)?([\w.]+)([^;]*);", sass)
    lines = lines[: max(index for index, line in enumerate(lines) if line[1] == "EXIT") + 1]
    jumps = [(int(rest.split()[-1], 16), int(at, 16)) for at, opcode, rest in lines if opcode.startswith("BRA")]
    loops = [range(target, at + 1) for target, at in jumps if target <= at]
    if len(loops) != (trips is not None):
        raise ValueError(f"cannot tell the trips of {len(loops)} loops")
    counts = collections.defaultdict[str, float](float)
    for at, opcode, operands in lines:
        counts[opcode + operands] += trips if trips and int(at, 16) in loops[0] else 1
    return counts


def trips_of(arguments: dict[str, Any]) -> float | None:
    """How often a launch's programs go round their loop, on average. None if the kernel has none."""
    if "parts" in arguments:
        return math.ceil(arguments["shares"] / arguments["TILE"][0])
    return arguments["steps"] / arguments["shares"] if "steps" in arguments and arguments["tile"].loops else None


def multiply_adds(opcode: str) -> int:
    """For one warp. Four warps share a `wgmma`."""
    if shape := re.match(r"HGMMA\.(\d+)x(\d+)x(\d+)", opcode):
        return math.prod(map(int, shape.groups())) // 4
    return 16 * 8 * int(shape[1]) if (shape := re.match(r"HMMA\.168(\d+)", opcode)) else 0


def on_chip_bytes(instruction: str) -> float:
    """What one warp moves through L1 and shared memory, if every lane takes part."""
    opcode = instruction.split()[0]
    kind, *suffixes = opcode.split(".")
    if shape := re.match(r"HGMMA\.(\d+)x(\d+)x(\d+)", opcode):
        rows, columns, depth = map(int, shape.groups())
        left_is_shared = instruction.split(",")[1].strip().startswith("gdesc")
        return (rows * left_is_shared + columns) * depth * 2 / 4
    if kind in ("LDSM", "STSM"):  # one, two or four matrices of 8 × 8
        return 128 * (int(suffixes[-1]) if suffixes[-1] in "24" else 1)
    if kind not in ("LDG", "STG", "LDS", "STS", "LDL", "STL"):
        return 0
    return 32 / 8 * next((int(bits[1]) for x in suffixes if (bits := re.fullmatch(r"[US]?(8|16|64|128)", x))), 32)


def moved_bytes(arguments: dict[str, Any]) -> int:
    """Each tensor counts once as a source and once as a target: the cache serves the rest."""
    targets = [value for name, value in arguments.items() if name.endswith("targets")]
    results = _tensors([(signal.tensor, signal.scales) for signals in targets for signal in signals])
    sources = [value for name, value in arguments.items() if not name.endswith("targets")]
    gates = [signal.gate for signals in targets for signal in signals]
    return sum(tensor.nbytes for tensor in (*results, *_tensors([sources, gates])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", type=int, choices=DEVICES, default=90)
    parser.add_argument("--length", type=int, default=1024)
    parser.add_argument("--taps", type=int, help="by default, as many as the length")
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--dtype", choices=DTYPES, default=DTYPES[0])
    parser.add_argument("--layout", choices=LAYOUTS, default=LAYOUTS[0])
    parser.add_argument("--backward", action="store_true", help="count the backward pass, with every gradient")
    options = parser.parse_args()
    target, device, shape = (
        TARGETS[f"sm_{options.arch}"],
        DEVICES[options.arch],
        (options.batch, CHANNELS, options.length),
    )
    call, elements = make_call(shape, options.dtype, options.layout, options.taps, options.backward), math.prod(shape)

    print(f"| Launch | {' | '.join(CLASSES)} | All | Registers | Spilled | Shared bytes |")
    print("|---|" + "--:|" * (len(CLASSES) + 4))
    instructions = products = moved = on_chip = 0.0
    for kernel, programs, arguments in launches_of(call, target):
        compiled, by_class = compile_launch(target, kernel, arguments), dict.fromkeys(CLASSES, 0.0)
        for opcode, count in executed(dump(compiled, "-sass"), trips_of(arguments)).items():
            issued = count * programs * arguments["num_warps"]
            by_class[next(name for name, pattern in CLASSES.items() if re.match(pattern, opcode))] += issued
            products, on_chip = products + issued * multiply_adds(opcode), on_chip + issued * on_chip_bytes(opcode)
        instructions, moved = instructions + sum(by_class.values()), moved + moved_bytes(arguments)
        counts = [f"{count / elements:.2f}" for count in (*by_class.values(), sum(by_class.values()))]
        print(f"| `{kernel.__name__}` | {' | '.join(map(str, (*counts, *resources(compiled)[:3])))} |")

    print(f"\nThe least time on an {device.name}, by each limit alone:")
    print(f"  issue slots   {instructions / device.instructions:.3f} ms")
    print(f"  tensor cores  {products / device.multiply_adds:.3f} ms")
    print(f"  memory        {moved / device.memory_bytes:.3f} ms, for {moved / elements:.1f} bytes an element")
    print(f"  on the chip   {on_chip / device.on_chip_bytes:.3f} ms, for {on_chip / elements:.0f} bytes an element")
    print(f"Warp-instructions for each element: {instructions / elements:.2f}")


if __name__ == "__main__":
    main()
