"""`hf-longconv kernel-repo`: writes `flashbutterfly` as a repository for Hugging Face's Kernel Hub."""

import argparse
import base64
import hashlib
import json
import re
from pathlib import Path

import flashbutterfly
from hf_longconv.common.whole_files import scratch_folder

_BACKENDS = ("cpu", "cuda", "rocm")  # the builds are alike, as the C++ core does not link to torch
_CARD = """---
library_name: kernels
license: apache-2.0
---

# flashbutterfly

Fast long convolutions for PyTorch, from the `hf-longconv` package. They implement FlashButterfly, of
[Fu et al. 2023](https://arxiv.org/abs/2302.06646).

```python
import torch
from kernels import get_kernel

flashbutterfly = get_kernel("OWNER/flashbutterfly", revision="main", trust_remote_code=True)
y = flashbutterfly.long_conv(torch.randn(8, 128, 4096), torch.randn(128, 4096))
```
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output_dir", type=Path, required=True, help="a new folder, to upload as it is")


def run(options: argparse.Namespace) -> None:
    if options.output_dir.exists():
        raise FileExistsError(f"{options.output_dir} exists. Nothing was overwritten: choose another --output_dir.")
    if reason := flashbutterfly.backend_status()["cpu"]:
        raise ValueError(f"the repository would lack the fast CPU path, because {reason}")
    files = _files()
    digests = {name: base64.b64encode(hashlib.sha256(content).digest()).decode() for name, content in files.items()}
    version = hashlib.sha256(repr(digests).encode()).hexdigest()[:12]
    options.output_dir.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(options.output_dir.parent) as scratch:
        for backend in _BACKENDS:
            metadata = {"name": "flashbutterfly", "id": f"_flashbutterfly_{backend}_{version}", "version": 1}
            metadata |= {"license": "Apache-2.0", "python-depends": [], "backend": {"type": backend}}
            metadata["digest"] = {"algorithm": "sha256", "files": digests}
            for name, content in (files | {"metadata.json": json.dumps(metadata, indent=1).encode()}).items():
                (path := scratch / f"repo/build/torch-{backend}" / name).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
        (scratch / "repo/README.md").write_text(_CARD)
        (scratch / "repo").rename(options.output_dir)
    print(f"Wrote the repository to {options.output_dir}")


def _files() -> dict[str, bytes]:
    """Returns the package's files by name, with relative imports: the Hub's client gives it another name."""
    root, files = Path(flashbutterfly.__file__).parent, {}
    for path in sorted([*root.rglob("*.py"), *root.rglob("*.so")]):
        name, content = path.relative_to(root), path.read_bytes()
        relative = rb"\1" + b"." * len(name.parts)
        is_source = path.suffix == ".py"
        files[name.as_posix()] = (
            re.sub(rb"(?m)^( *from )flashbutterfly\b\.?", relative, content) if is_source else content
        )
    return files
