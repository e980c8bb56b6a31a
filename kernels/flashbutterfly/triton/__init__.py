"""The `triton` backend: FlashButterfly for GPUs. Only this package's submodules import Triton."""

import functools

import torch
from torch.torch_version import TorchVersion

OLDEST_TRITON = "3.6"


@functools.cache
def why_unavailable() -> str | None:
    """Returns why the `triton` backend cannot run, or `None` if it can."""
    try:
        import triton
    except ImportError as error:
        return f"Triton cannot be imported ({error}); torch's GPU builds for Linux install it"
    if TorchVersion(triton.__version__) < OLDEST_TRITON:
        return f"Triton {triton.__version__} is too old; torch 2.11 and later install {OLDEST_TRITON} or a later one"
    if not torch.cuda.is_available() and not triton.knobs.runtime.interpret:
        return "torch finds no CUDA or ROCm device, and TRITON_INTERPRET=1 is not set"
    return None


@functools.cache
def why_slow(device: torch.device) -> str | None:
    """Returns why `auto` should leave Triton alone on `device`, or `None` if it should not."""
    if device.type != "cuda" or torch.version.hip or (capability := torch.cuda.get_device_capability(device)) >= (8, 0):
        return None
    return "Triton needs a GPU of compute capability 8.0 or later, and this one has {}.{}".format(*capability)


def is_interpreted() -> bool:
    """Returns whether kernels run in Triton's interpreter, as they do with `TRITON_INTERPRET=1`."""
    import triton

    return bool(triton.knobs.runtime.interpret)


def is_capturing(device: torch.device) -> bool:
    """Returns whether `device` is a GPU and the current stream is being captured into a CUDA graph."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()
