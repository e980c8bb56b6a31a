"""Saves these files with a checkpoint, for `trust_remote_code=True`, and checks a saved config's format.

Transformers' own way would always load the copies, even where the faster package is installed.
"""

import os
from pathlib import Path
from typing import Any, ClassVar

from transformers.dynamic_module_utils import get_relative_import_files

from .compat_longconv import DeclaredFields

FORMAT_VERSION = 1
# Transformers would tell users to install from PyPI whatever is imported outside a `try`. It must see each file's name.
_ENTRY = '''"""Takes the classes from the faster hf-longconv package, or else from the files beside this one."""

import warnings

try:
    from hf_longconv import {classes}
except Exception as error:
    if getattr(error, "name", None) != "hf_longconv":
        warnings.warn(f"running this checkpoint's own code, because hf-longconv cannot be imported: {{error}}")
'''


class Carried:
    """A base of the classes whose files a checkpoint carries. Users' subclasses keep Transformers' usual handling."""

    @classmethod
    def is_carried(cls) -> bool:
        """Returns whether this class is defined in one of these files."""
        return cls.__module__.rpartition(".")[0] == __package__

    @classmethod
    def register_for_auto_class(cls, *args: Any, **kwargs: Any) -> None:
        if not cls.is_carried():  # loading with `trust_remote_code` calls this, and would change the next save
            super().register_for_auto_class(*args, **kwargs)  # type: ignore[misc]


class SavesCode(Carried):
    """A base of configs and processors, whose `save_pretrained` also writes the files of their classes."""

    auto_classes: ClassVar[dict[str, str]]  # for each Auto class, the name of the class that it loads
    code_module: ClassVar[str]  # the file that has those classes
    entry_module: ClassVar[str] = "modeling_hf_longconv"  # the file that Transformers is told to open

    def code_files(self) -> dict[str, bytes]:
        """Returns the content of each Python file, by name."""
        top = Path(__file__).with_name(f"{self.code_module}.py")
        paths = [*sorted(set(map(Path, get_relative_import_files(top)))), top]
        paths += [top.with_name("modes_longconv.py")] if getattr(self, "state_size", None) else []
        entry = _ENTRY.format(classes=", ".join(dict.fromkeys(self.auto_classes.values())))
        entry += "".join(f"    from .{path.stem} import *\n" for path in paths)
        return {f"{self.entry_module}.py": entry.encode()} | {path.name: path.read_bytes() for path in paths}

    def save_code(self, folder: str | os.PathLike[str]) -> None:
        """Writes the Python files into `folder`."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, content in self.code_files().items():
            Path(folder, name).write_bytes(content)

    def save_pretrained(self, save_directory: str | os.PathLike[str], *args: Any, **kwargs: Any) -> Any:
        if self.is_carried():
            ours = {auto: f"{self.entry_module}.{name}" for auto, name in self.auto_classes.items()}
            users = {auto: name for auto, name in getattr(self, "auto_map", {}).items() if "_hf_longconv." not in name}
            self.auto_map: dict[str, str] = ours | users
            self.save_code(save_directory)
        return super().save_pretrained(save_directory, *args, **kwargs)  # type: ignore[misc]


class CheckedConfig(SavesCode, DeclaredFields):
    """A base of the configs, which must precede `PreTrainedConfig`."""

    format_version: int

    def validate_format_version(self) -> None:
        """Refuses a config that a later release saved in a newer format."""
        readable = self.format_version <= FORMAT_VERSION
        self.require("format_version", readable, f"at most {FORMAT_VERSION} (upgrade hf-longconv to read newer files)")

    def require(self, name: str, holds: bool, what: str) -> None:
        if not holds:
            raise ValueError(f"`{name}` must be {what}, got {getattr(self, name)!r}")
