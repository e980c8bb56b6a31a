"""The Python files of a checkpoint: an entry that prefers the installed package, and the code to do without it."""

import functools
import importlib
from typing import Any

from hf_longconv.hub.bundle import bundle, import_line

OLDEST_TRANSFORMERS = "5.24"  # that a checkpoint's code runs on
SOURCE_PATTERNS = ("modeling_hf_longconv.py", "image_processing_hf_longconv.py", "longconv_*.py")

_ORIGIN = "Written by hf-longconv (Apache-2.0) from its own sources, for a machine that does not have that package."
_HEADINGS = {
    "longconv_operators": f"The operators, in plain torch.\n\n{_ORIGIN}\n",
    "longconv_layers": f"The layers.\n\n{_ORIGIN}\n",
    "longconv_models": f"The config and the models.\n\n{_ORIGIN}\n",
    "longconv_images": f"The image processor.\n\n{_ORIGIN}\n",
}
# Transformers would tell users to install from PyPI whatever is imported outside a `try`.
_ENTRY = '''"""Takes the classes from the faster hf-longconv package, or else from the files beside this one."""

import warnings

import transformers

if [int(part) for part in transformers.__version__.split(".")[:2]] < {oldest_parts}:
    raise ImportError(
        f"this model's code needs Transformers {oldest} or later, and {{transformers.__version__}} is installed. "
        'Run `pip install "transformers>={oldest}"`.'
    )

try:
    from hf_longconv import *
except ImportError as error:
    if error.name != "hf_longconv":
        warnings.warn(f"running this checkpoint's own code, because hf-longconv cannot be imported: {{error}}")
{fallback}
'''


@functools.cache
def source_files(owner: Any) -> dict[str, str]:
    """By their names, for the class of a config or of a processor."""
    package, names = importlib.import_module("hf_longconv"), sorted(set(owner.auto_classes.values()))
    # A processor is saved apart from its model, and needs Pillow, which a model does not.
    is_processor = "AutoImageProcessor" in owner.auto_classes
    main = "longconv_images" if is_processor else "longconv_models"

    def file_of(module: str) -> str:
        if module.startswith("flashbutterfly."):
            return "longconv_operators"
        return "longconv_layers" if module.startswith("hf_longconv.layers.") else main

    files = bundle([getattr(package, name) for name in names], file_of, _HEADINGS)
    files[owner.entry_module] = _ENTRY.format(
        fallback=import_line(f".{main}", names, indent="    "),
        oldest=OLDEST_TRANSFORMERS,
        oldest_parts=[*map(int, OLDEST_TRANSFORMERS.split("."))],
    )
    return {f"{name}.py": text for name, text in files.items()}


def is_ours(cls: type) -> bool:
    """False for users' subclasses, which keep Transformers' usual handling."""
    return cls.__module__.startswith("hf_longconv.")
