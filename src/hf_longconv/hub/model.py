"""Gives a model its card when it is pushed, and makes its PEFT adapters whole."""

import os
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCard

from hf_longconv.hub.adapters import add_to_new_adapters
from hf_longconv.hub.card import architecture_table, model_card
from hf_longconv.hub.card_ownership import CARD_NAME, is_signed, is_users, read_card, remote_card, sign, unsigned
from hf_longconv.versions import ModelBase


class HubModel(ModelBase):
    """A base of every model. It handles what happens when they are saved, pushed or adapted."""

    _local_card: bytes | None = None

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Loads a model as Transformers does, and records which weights the checkpoint lacked, for its adapters."""
        reporting: dict[str, Any] = kwargs | {"output_loading_info": True}
        loaded: Any = super().from_pretrained(pretrained_model_name_or_path, *args, **reporting)
        model, report = loaded
        model._fresh_weights = (*report["missing_keys"], *(name for name, *_ in report["mismatched_keys"]))
        return loaded if kwargs.get("output_loading_info") else model

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "peft_config" and value:  # PEFT has no hook, but sets this once it has adapted the model
            self.on_adapters(value)

    def on_adapters(self, adapters: dict[str, Any]) -> None:
        """Makes a new PEFT adapter save what the base checkpoint lacks. `adapters` holds PEFT's configs, by name."""
        add_to_new_adapters(self, adapters, getattr(self, "_fresh_weights", ()))

    def save_pretrained(self, save_directory: str | os.PathLike[str], *args: Any, **kwargs: Any) -> None:
        """Saves as Transformers does, but keeps a user's card in the folder, which `push_to_hub` would overwrite."""
        path = Path(save_directory, CARD_NAME)
        self._local_card = path.read_bytes() if kwargs.get("push_to_hub") and is_users(read_card(path)) else None
        try:
            super().save_pretrained(save_directory, *args, **kwargs)
        finally:
            if self._local_card is not None:
                path.write_bytes(self._local_card)
            self._local_card = None

    def _upload_modified_files(
        self, working_dir: str | os.PathLike[str], repo_id: str, *args: Any, **options: Any
    ) -> Any:
        """Chooses the card to upload, and then uploads as Transformers does.

        Every push of a model ends here, with the main branch's card or the Hub's blank template in `working_dir`.
        """
        path = Path(working_dir, CARD_NAME)
        tags = _tags(ModelCard.load(path))  # they include those that the caller asked for
        existing = remote_card(repo_id, options.get("token"), options.get("revision"))
        if options.get("revision") and (on_main := remote_card(repo_id, options.get("token"), None)):
            tags = [tag for tag in tags if tag not in _tags(ModelCard(on_main))]
        if self._local_card is not None:
            path.write_bytes(self._local_card)
        elif existing is None or not (is_users(existing) or _is_generated_for(self, existing)):
            path.write_text(model_card(self, repo_id, tags=tags), encoding="utf-8")
        elif set(tags) <= set(_tags(ModelCard(existing))):
            path.unlink()  # the Hub's card stays as it is
        else:
            card = ModelCard(existing)
            card.data["tags"] = list(dict.fromkeys([*_tags(card), *tags]))
            text = sign(unsigned(str(card))) if is_signed(existing) else str(card)
            path.write_text(text, encoding="utf-8")
        return super()._upload_modified_files(working_dir, repo_id, *args, **options)


def _is_generated_for(model: Any, card: str) -> bool:
    """Whether `card` was generated for these same weights. Then it is kept, as it may hold a run's results."""
    return is_signed(card) and {*architecture_table(model).splitlines()} <= {*card.splitlines()}


def _tags(card: ModelCard) -> list[str]:
    return list(card.data.get("tags") or [])
