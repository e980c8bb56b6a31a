"""Lets `trust_remote_code=True` load our models in a process that has not imported the package.

Transformers would copy the defining source file into each checkpoint, which fails for a package of several files and
would freeze its faults. A checkpoint carries a shim that imports the installed package.
"""

import os
from pathlib import Path
from typing import Any, ClassVar

_SHIM_MODULE = "modeling_hf_longconv"
# Without the `try`, Transformers would tell users to install a name on PyPI that is not ours.
_SHIM = '''"""Loads this model's classes from the hf-longconv package."""

try:
    from hf_longconv import *  # noqa: F403
except ModuleNotFoundError as error:
    if error.name != "hf_longconv":
        raise
    raise ImportError(
        "This model needs the hf-longconv package, which is not on PyPI. "
        "Clone its repository, and run `pip install .` in the clone."
    ) from error
'''


def is_ours(cls: type) -> bool:
    """False for users' subclasses, which keep Transformers' usual handling."""
    return cls.__module__.startswith("hf_longconv.")


def write_shim(folder: str | os.PathLike[str]) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, f"{_SHIM_MODULE}.py").write_text(_SHIM, encoding="utf-8")


class SavesShim:
    """For a config or a processor: it saves the shim beside itself."""

    auto_classes: ClassVar[dict[str, str]] = {}  # for each Auto class, the name of ours

    @classmethod
    def register_for_auto_class(cls, *args: Any, **kwargs: Any) -> None:
        if not is_ours(cls):  # loading through the shim calls this, and the next save would then copy our source
            super().register_for_auto_class(*args, **kwargs)  # type: ignore[misc]

    def save_pretrained(self, save_directory: str | os.PathLike[str], *args: Any, **kwargs: Any) -> Any:
        if is_ours(type(self)):
            ours = {auto: f"{_SHIM_MODULE}.{name}" for auto, name in self.auto_classes.items()}
            users = {auto: name for auto, name in getattr(self, "auto_map", {}).items() if _SHIM_MODULE not in name}
            self.auto_map: dict[str, str] = ours | users
            write_shim(save_directory)
        return super().save_pretrained(save_directory, *args, **kwargs)  # type: ignore[misc]

    def _get_files_timestamps(self, working_dir: str | os.PathLike[str]) -> dict[str, float]:
        """A push uploads only what is newer than these, and the shim was written just before."""
        timestamps = super()._get_files_timestamps(working_dir)  # type: ignore[misc]
        return {name: time for name, time in timestamps.items() if name != f"{_SHIM_MODULE}.py"}
