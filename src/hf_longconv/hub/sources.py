"""Makes a checkpoint's two Python files: one imports the installed package, or else the other, which replaces it."""

import functools
import json
from typing import Any

from hf_longconv.hub.bundle import bundle, import_line

OLDEST_TRANSFORMERS = "4.57"  # the oldest version that a checkpoint's code runs on
CLASSES: dict[str, type] = {}  # by name. Each of our configs, models and processors adds itself when it is defined
_HEADING = """This checkpoint's classes in plain torch, for a machine without the hf-longconv package (Apache-2.0).

The package wrote this file from its own sources, and left out what this checkpoint does not use.
"""
# Transformers would tell users to install from PyPI whatever is imported outside a `try`.
_ENTRY = '''"""Takes the classes from the faster hf-longconv package, or else from the file beside this one."""

import warnings

import transformers

if [int(part) for part in transformers.__version__.split(".")[:2]] < [{oldest_parts}]:
    raise ImportError(f"this model needs Transformers {oldest} or later, and {{transformers.__version__}} is installed")

try:
{package}
except Exception as error:
    if getattr(error, "name", None) != "hf_longconv":
        warnings.warn(f"running this checkpoint's own code, because hf-longconv cannot be imported: {{error}}")
{fallback}
'''


def source_files(owner: Any) -> dict[str, str]:
    """Returns the text of each Python file, by name, that the config or processor `owner` saves."""
    return _source_files(owner.__class__, json.dumps({name: getattr(owner, name) for name in owner.fixed_in_code}))


@functools.lru_cache(64)
def _source_files(kind: Any, fixed: str) -> dict[str, str]:
    names = list(dict.fromkeys(kind.auto_classes.values()))
    entry = _ENTRY.format(
        package=import_line("hf_longconv", names, indent="    "),
        fallback=import_line(f".{kind.code_module}", names, indent="    "),
        oldest=OLDEST_TRANSFORMERS,
        oldest_parts=OLDEST_TRANSFORMERS.replace(".", ", "),
    )
    code = bundle([CLASSES[name] for name in names], json.loads(fixed), _HEADING)
    return {f"{kind.entry_module}.py": entry, f"{kind.code_module}.py": code}


def is_ours(cls: type) -> bool:
    """Whether this package defines `cls`. Users' subclasses keep Transformers' usual handling."""
    return cls.__module__.startswith("hf_longconv.")


class Listed:
    """A base that adds each of the package's subclasses to `CLASSES`, where the writer of the code finds them."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_ours(cls):
            CLASSES[cls.__name__] = cls
