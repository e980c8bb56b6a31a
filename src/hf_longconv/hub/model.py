"""The base of our models, for saving and pushing."""

import os
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCard
from transformers import PreTrainedModel

from hf_longconv.hub.adapters import add_to_new_adapters
from hf_longconv.hub.card import architecture_table, model_card
from hf_longconv.hub.card_ownership import CARD_NAME, is_signed, is_users, read_card, remote_card, sign, unsigned
from hf_longconv.hub.sources import Listed, is_ours


class HubModel(Listed, PreTrainedModel):
    """The base of our models, for what happens when they are saved, pushed or adapted."""

    # Not in a checkpoint's code.
    _local_card: bytes | None = None

    @classmethod
    def register_for_auto_class(cls, auto_class: Any = "AutoModel") -> None:
        if not is_ours(cls):  # see `SavesCode`
            super().register_for_auto_class(auto_class)

    # Not in a checkpoint's code.
    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Transformers' own. The model also remembers which weights the checkpoint lacked, for its adapters."""
        reporting: dict[str, Any] = kwargs | {"output_loading_info": True}
        loaded: Any = super().from_pretrained(pretrained_model_name_or_path, *args, **reporting)
        model, report = loaded
        model._fresh_weights = (*report["missing_keys"], *(name for name, *_ in report["mismatched_keys"]))
        return loaded if kwargs.get("output_loading_info") else model

    # Not in a checkpoint's code.
    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "peft_config" and value:  # PEFT has no hook, but sets this once it has adapted the model
            self.on_adapters(value)

    def on_adapters(self, adapters: dict[str, Any]) -> None:
        """Called with PEFT's configs, by name, when it has adapted the model."""
        add_to_new_adapters(self, adapters, getattr(self, "_fresh_weights", ()))

    # Not in a checkpoint's code.
    def save_pretrained(self, save_directory: str | os.PathLike[str], *args: Any, **kwargs: Any) -> None:
        """Transformers' own. With `push_to_hub=True` that would overwrite a card in `save_directory`."""
        path = Path(save_directory, CARD_NAME)
        self._local_card = path.read_bytes() if kwargs.get("push_to_hub") and is_users(read_card(path)) else None
        try:
            super().save_pretrained(save_directory, *args, **kwargs)
        finally:
            if self._local_card is not None:
                path.write_bytes(self._local_card)
            self._local_card = None

    # Not in a checkpoint's code.
    def _upload_modified_files(
        self, working_dir: str | os.PathLike[str], repo_id: str, *args: Any, **options: Any
    ) -> Any:
        """Every push of a model ends here, with main's card or an empty form in `working_dir`."""
        path = Path(working_dir, CARD_NAME)
        tags = _tags(ModelCard.load(path))  # they include those that the caller asked for
        existing = remote_card(repo_id, options.get("token"), options.get("revision"))
        if options.get("revision") and (on_main := remote_card(repo_id, options.get("token"), None)):
            tags = [tag for tag in tags if tag not in _tags(ModelCard(on_main))]
        # A generated card of these same weights may hold a run's results.
        still_fits = (
            existing is not None
            and is_signed(existing)
            and {*architecture_table(self).splitlines()} <= {*existing.splitlines()}
        )
        if self._local_card is not None:
            path.write_bytes(self._local_card)
        elif existing is None or not (is_users(existing) or still_fits):
            path.write_text(model_card(self, repo_id, tags=tags), encoding="utf-8")
        elif set(tags) <= set(_tags(ModelCard(existing))):
            path.unlink()
        else:
            card = ModelCard(existing)
            card.data["tags"] = list(dict.fromkeys([*_tags(card), *tags]))
            text = sign(unsigned(str(card))) if is_signed(existing) else str(card)
            path.write_text(text, encoding="utf-8")
        return super()._upload_modified_files(working_dir, repo_id, *args, **options)


def _tags(card: ModelCard) -> list[str]:
    return list(card.data.get("tags") or [])
