"""The base of this package's configs, which checks their fields and leaves unused ones out of saved files."""

import dataclasses
import difflib
import warnings
from collections.abc import Collection
from typing import Any

from hf_longconv.hub.remote_code import SavesCode

FORMAT_VERSION = 1


class CheckedConfig(SavesCode):
    """A mixin that checks a config's fields and format. It must precede `PreTrainedConfig` among the bases."""

    format_version: int

    def validate_format_version(self) -> None:
        """Refuses a config that a later release saved in a newer format."""
        readable = self.format_version <= FORMAT_VERSION
        self._require("format_version", readable, f"at most {FORMAT_VERSION} (upgrade hf-longconv to read newer files)")

    def unused_fields(self) -> set[str]:
        """Returns the fields that no model of this config reads. They are accepted, but neither saved nor shown."""
        return set()

    def _require(self, name: str, holds: bool, what: str) -> None:
        if not holds:
            raise ValueError(f"`{name}` must be {what}, got {getattr(self, name)!r}")

    def _warn_of_misspellings(self, extras: Collection[str]) -> None:
        # Other libraries keep fields of their own in a config, so an unknown name cannot be an error.
        fields = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        for name in extras:
            close = difflib.get_close_matches(name, fields, n=1, cutoff=0.8)
            if close and not name.endswith("_token_id"):
                warnings.warn(f"{type(self).__name__} has no field `{name}`. Did you mean `{close[0]}`?", stacklevel=5)

    def _remove_keys_not_serialized(self, d: dict[str, Any]) -> None:
        for name in ("conv_backend", "butterfly_backend", *self.unused_fields()):  # backends vary by machine
            d.pop(name, None)
        super()._remove_keys_not_serialized(d)  # type: ignore[misc]
