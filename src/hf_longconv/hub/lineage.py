"""Finds the model that another one started from, and that model's licence."""

import warnings
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import ModelCard, hf_hub_download
from huggingface_hub.errors import HFValidationError, RemoteEntryNotFoundError
from huggingface_hub.utils import validate_repo_id

from hf_longconv.hub.card_ownership import CARD_NAME, read_card

_LICENCE_FIELDS = ("license", "license_name", "license_link")
_HYENADNA_LICENCE = {"license": "bsd-3-clause"}


def is_hub_id(name: str) -> bool:
    """Whether `name` is a valid Hub id, and not a local path.

    The Hub refuses a whole commit whose card has a path as a data set or a base model.
    """
    try:
        validate_repo_id(name)
    except HFValidationError:
        return False
    return not Path(name).exists()


def lineage(source: str, repo_id: str) -> dict[str, Any]:
    """Returns the `base_model` and licence for the card of a model loaded from `source` and saved as `repo_id`.

    A folder, or an earlier version of the same repository, passes on the base model of its own card.
    """
    saved = _metadata(source)
    licence = {name: saved[name] for name in _LICENCE_FIELDS if saved.get(name)}
    if source.startswith("LongSafari/hyenadna-"):
        licence = licence or _HYENADNA_LICENCE
    base = source if is_hub_id(source) and source != repo_id else saved.get("base_model")
    return licence | ({"base_model": base} if isinstance(base, str) and is_hub_id(base) else {})


def _metadata(source: str) -> dict[str, Any]:
    """Returns the YAML header of the card in a folder or on the Hub. It is empty if there is none to read."""
    if not (is_hub_id(source) or (source and Path(source).is_dir())):
        return {}
    try:
        card = read_card(Path(hf_hub_download(source, CARD_NAME)) if is_hub_id(source) else Path(source, CARD_NAME))
        return ModelCard(card, ignore_metadata_errors=True).data.to_dict() if card and card.startswith("---") else {}
    except RemoteEntryNotFoundError:
        return {}
    except (OSError, ValueError, yaml.YAMLError) as error:
        warnings.warn(f"the card names no licence, because that of {source} could not be read: {error}", stacklevel=1)
        return {}
