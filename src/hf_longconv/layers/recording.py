"""Tells whether a forward pass is an ordinary one, or is being recorded or repeated."""

import torch

from flashbutterfly.transforms import is_transformed


def is_recorded() -> bool:
    """Returns whether this pass must serve other inputs too: it is being compiled, exported, traced or transformed.

    A transform is one of `torch.func`'s, such as `vmap`, which runs one pass for many inputs.
    """
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed()


def is_recomputing() -> bool:
    """Returns whether this pass runs inside a backward pass, as activation checkpointing repeats a forward pass."""
    return not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1
