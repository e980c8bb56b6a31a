"""Keeps `generate` from choosing the rows that pad a vocabulary, for as long as they stand for no token."""

import inspect
from typing import Any

import torch

from hf_longconv.models.inputs_longconv import is_recorded, on_host
from hf_longconv.versions import ModelBase


def suppress_padding_rows(model: Any, tokens: int) -> None:
    """Lets `model` generate only its first `tokens` ids. Tokens that the user has suppressed stay suppressed."""
    padding = _padding_rows(model)
    chosen_by_user = [token for token in model.generation_config.suppress_tokens or () if token not in padding]
    model.generation_config.suppress_tokens = [*chosen_by_user, *range(tokens, model.config.vocab_size)] or None
    if padding or tokens < model.config.vocab_size:
        model.generation_config.token_count = tokens
    _watch_training(model)


def _padding_rows(model: Any) -> range:
    """Returns the rows past the last token. An older checkpoint has no `token_count`, and only suppresses them."""
    config = model.generation_config
    if hasattr(config, "token_count"):
        return range(config.token_count, model.config.vocab_size)
    ends = config.eos_token_id if isinstance(config.eos_token_id, list) else [config.eos_token_id]
    suppressed = set(config.suppress_tokens or ()) - {config.pad_token_id, config.bos_token_id, *ends}
    first = model.config.vocab_size
    while first - 1 in suppressed:
        first -= 1
    return range(first, model.config.vocab_size)


def _watch_training(model: Any, entry: Any = None) -> None:
    """Makes a model that has padding rows note the ids that it is trained on, by a hook on `entry` or else on itself.

    Scripts do not resize the embeddings when their added tokens fit in the padding, so only those ids reveal them.
    """
    if isinstance(model, PaddedVocabulary) and _padding_rows(model):
        trained = vars(model).setdefault("_trained_ids", _TrainedIds())
        entry = model if entry is None else entry
        if trained not in entry._forward_pre_hooks.values():
            entry.register_forward_pre_hook(trained, with_kwargs=True)


class _TrainedIds:
    """A hook that notes the highest label, or in training with no labels the highest input."""

    highest = -1

    def __call__(self, module: Any, args: Any, kwargs: dict[str, Any]) -> None:
        if torch.is_grad_enabled() and not is_recorded():
            given = dict(zip(inspect.signature(module.forward).parameters, args, strict=False)) | kwargs
            ids = given.get("input_ids") if module.training and given.get("labels") is None else given.get("labels")
            if ids is not None and ids.numel():
                self.highest = max(self.highest, int(on_host(ids).max()))


class PaddedVocabulary(ModelBase):
    """A base of the language models, which lets added tokens take over the rows that pad the vocabulary."""

    @classmethod
    def from_pretrained(cls, *args: Any, **kwargs: Any) -> Any:
        loaded = super().from_pretrained(*args, **kwargs)
        _watch_training(loaded[0] if isinstance(loaded, tuple) else loaded)
        return loaded

    def resize_token_embeddings(self, new_num_tokens: int | None = None, *args: Any, **kwargs: Any) -> Any:
        self._release_trained_rows()
        padding, suppressed = _padding_rows(self), self.generation_config.suppress_tokens
        embeddings = super().resize_token_embeddings(new_num_tokens, *args, **kwargs)
        if padding:
            self.generation_config.suppress_tokens = [token for token in suppressed or () if token not in padding]
            suppress_padding_rows(self, new_num_tokens or padding.start)
        return embeddings

    def save_pretrained(self, *args: Any, **kwargs: Any) -> None:
        self._release_trained_rows()
        super().save_pretrained(*args, **kwargs)

    def _prepare_generation_config(self, *args: Any, **kwargs: Any) -> Any:
        self._release_trained_rows()
        return super()._prepare_generation_config(*args, **kwargs)  # type: ignore[misc]

    def on_adapters(self, adapters: dict[str, Any]) -> None:
        """Lets `generate` choose every row if an adapter has changed the head.

        Such an adapter may have added tokens, and it saves no generation config that would say so.
        """
        super().on_adapters(adapters)  # type: ignore[misc]
        if type(self.lm_head) is not torch.nn.Linear and _padding_rows(self):
            suppress_padding_rows(self, self.config.vocab_size)
        _watch_training(self, self.base_model)  # PEFT calls our `forward` directly, past its hooks

    def _release_trained_rows(self) -> None:
        """Lets `generate` choose the padding rows up to the highest id that has been trained."""
        if (trained := vars(self).get("_trained_ids")) is not None:
            if trained.highest in _padding_rows(self):
                suppress_padding_rows(self, trained.highest + 1)
            trained.highest = -1
