"""The `cpu` backend: FlashButterfly in C++."""

from flashbutterfly.cpu.launch import backward, forward
from flashbutterfly.cpu.libraries import instruction_set_for, instruction_sets, why_unavailable

__all__ = ["backward", "forward", "instruction_set_for", "instruction_sets", "why_unavailable"]
