"""`hf-longconv env`: prints versions, the backends that are usable, and why each of the others is not."""

import argparse
import platform
from importlib import metadata

import torch

import flashbutterfly
from flashbutterfly import cpu

_PACKAGES = ("hf-longconv", "torch", "transformers", "accelerate", "huggingface-hub", "tokenizers", "triton")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds nothing: this command has no flags."""


def run(options: argparse.Namespace) -> None:
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    facts = {
        "platform": platform.platform(),
        "python": platform.python_version(),
        **{package: _version(package) for package in _PACKAGES},
        "torch": torch.__version__,  # which names its build of CUDA too
        "threads": torch.get_num_threads(),
        "GPUs": ", ".join(gpus) or "none",
        "instruction sets": ", ".join(cpu.instruction_sets()) or "none",
    }
    for name, reason in flashbutterfly.backend_status().items():
        facts[f"backend {name}"] = "usable" if reason is None else f"not usable: {reason}"
    for name, value in facts.items():
        print(f"{name:<18}{value}")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
