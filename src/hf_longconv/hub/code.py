"""Keeps a checkpoint's Python files up to date, in a folder and on the Hub."""

import os
from pathlib import Path
from typing import Any

# For each entry file, the files that earlier releases wrote beside it, which nothing reads now.
_OUTDATED = {
    "modeling_hf_longconv": ["longconv_models.py", "longconv_layers.py", "longconv_operators.py"],
    "image_processing_hf_longconv": ["longconv_images.py"],
    "feature_extraction_hf_longconv": ["longconv_signals.py"],
}
_OUR_HEADINGS = b"Written by hf-longconv", b"The package wrote this file from its own sources"


class RenewsCode:
    """A base of the configs and processors, above `SavesCode`."""

    def save_code(self: Any, folder: str | os.PathLike[str]) -> None:
        super().save_code(folder)  # type: ignore[misc]
        for path in (Path(folder, name) for name in _OUTDATED[self.entry_module]):
            if path.is_file() and any(heading in path.read_bytes() for heading in _OUR_HEADINGS):
                path.unlink()

    def _get_files_timestamps(self: Any, working_dir: str | os.PathLike[str]) -> dict[str, float]:
        """Leaves the code's files out of the timestamps, so that a push does not skip them as unchanged."""
        timestamps = super()._get_files_timestamps(working_dir)  # type: ignore[misc]
        code = self.code_files() if self.is_carried() else {}
        return {name: time for name, time in timestamps.items() if name not in code}
