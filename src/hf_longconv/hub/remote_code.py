"""Saves the code that `trust_remote_code=True` loads.

Transformers' own way copies only the file that defines a class, and always loads that copy, even where this faster
package is installed.
"""

import os
from pathlib import Path
from typing import Any, ClassVar

from hf_longconv.hub.sources import Listed, is_ours, source_files


class SavesCode(Listed):
    """A base of configs and processors, whose `save_pretrained` also writes the Python files of their classes."""

    entry_module: ClassVar[str] = "modeling_hf_longconv"
    code_module: ClassVar[str] = "longconv_models"
    # Not in a checkpoint's code.
    fixed_in_code: ClassVar[tuple[str, ...]] = ()  # the code is written for the values of these fields, and no others
    auto_classes: ClassVar[dict[str, str]] = {}  # for each Auto class, the name of the class that it loads

    @classmethod
    def register_for_auto_class(cls, *args: Any, **kwargs: Any) -> None:
        if not is_ours(cls):  # loading with `trust_remote_code` calls this, and would change the next save
            super().register_for_auto_class(*args, **kwargs)  # type: ignore[misc]

    def save_code(self, folder: str | os.PathLike[str]) -> None:
        """Writes the Python files into `folder`."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, text in source_files(self).items():
            Path(folder, name).write_text(text, encoding="utf-8", newline="\n")
        # Not in a checkpoint's code.
        if self.code_module == SavesCode.code_module:  # earlier releases wrote two more files, which nothing reads now
            for path in (Path(folder, "longconv_layers.py"), Path(folder, "longconv_operators.py")):
                if path.is_file() and b"Written by hf-longconv" in path.read_bytes():
                    path.unlink()

    def save_pretrained(self, save_directory: str | os.PathLike[str], *args: Any, **kwargs: Any) -> Any:
        if is_ours(type(self)):
            ours = {auto: f"{self.entry_module}.{name}" for auto, name in self.auto_classes.items()}
            users = {auto: name for auto, name in getattr(self, "auto_map", {}).items() if "_hf_longconv." not in name}
            self.auto_map: dict[str, str] = ours | users
            self.save_code(save_directory)
        return super().save_pretrained(save_directory, *args, **kwargs)  # type: ignore[misc]

    # Not in a checkpoint's code.
    def _get_files_timestamps(self, working_dir: str | os.PathLike[str]) -> dict[str, float]:
        """Leaves the code's files out of the timestamps, so that a push does not skip them as unchanged."""
        timestamps = super()._get_files_timestamps(working_dir)  # type: ignore[misc]
        return {
            name: time for name, time in timestamps.items() if not (is_ours(type(self)) and name in source_files(self))
        }
