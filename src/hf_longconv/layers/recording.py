"""Tells whether a forward pass may branch on the values in its tensors."""

import torch

from flashbutterfly.transforms import is_transformed


def is_recorded() -> bool:
    """Returns whether this pass must serve other inputs too: it is being compiled, exported, traced or transformed.

    A transform is one of `torch.func`'s, such as `vmap`, which runs one pass for many inputs.
    """
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed()
