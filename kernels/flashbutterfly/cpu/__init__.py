"""The `cpu` backend: FlashButterfly in C++."""

from flashbutterfly.cpu.launch import backward, forward
from flashbutterfly.cpu.libraries import instruction_set, instruction_sets, why_unavailable
from flashbutterfly.cpu.planner import leaves_lanes_empty

__all__ = ["backward", "forward", "instruction_set", "instruction_sets", "leaves_lanes_empty", "why_unavailable"]
