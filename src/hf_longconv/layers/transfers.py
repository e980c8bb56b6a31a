"""Moves tensors to a GPU, and looks at their values afterwards, without waiting for it.

The host queues work ahead of a GPU. A blocking copy, or a look at a value there, waits until the queue is empty, and
the GPU then idles while it fills again. So a tensor that is sent remembers its original, for the host to look at.
"""

from typing import Any

import torch
from torch import Tensor

from hf_longconv.layers.recording import is_recorded


def send(x: Tensor, device: torch.device) -> Tensor:
    """Returns `x` on `device`, by a copy that does not block. Neither tensor may be changed in place afterwards."""
    if not x.is_cpu or device.type == "cpu" or is_recorded():
        return x.to(device)
    sent: Any = (x.pin_memory() if device.type == "cuda" else x).to(device, non_blocking=True)
    sent.original_on_host = x
    return sent


def on_host(x: Tensor) -> Tensor:
    """Returns the original of a tensor that was sent. Any other tensor is returned as it is, wherever that is."""
    return x if is_recorded() else getattr(x, "original_on_host", x)
