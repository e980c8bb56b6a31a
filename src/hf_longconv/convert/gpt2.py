"""Converts a dense GPT-2 into a Butterfly GPT-2."""

import copy
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm
from transformers import GPT2ForSequenceClassification, GPT2LMHeadModel, GPT2Model, PreTrainedModel

from hf_longconv.convert.repair import REPAIR_STEPS, check_repair, repair
from hf_longconv.integration.pretrained import load_whole, saved_fields
from hf_longconv.models import modeling_butterfly_gpt2 as modeling
from hf_longconv.models.modeling_butterfly_gpt2 import ButterflyGPT2Config

_DENSE_ONLY = ("model_type", "architectures", "auto_map", "transformers_version", "_name_or_path")
_COUNTERPARTS: dict[type, Any] = {
    GPT2LMHeadModel: modeling.ButterflyGPT2LMHeadModel,
    GPT2ForSequenceClassification: modeling.ButterflyGPT2ForSequenceClassification,
    GPT2Model: modeling.ButterflyGPT2Model,
}


@torch.inference_mode(False)
def from_gpt2(
    source: str | os.PathLike[str] | PreTrainedModel,
    *,
    butterfly_block_size: int | None = None,
    butterfly_rank: int | None = None,
    repair_ids: Tensor | Sequence[Sequence[int]] | None = None,
    repair_steps: int | None = None,
) -> PreTrainedModel:
    """Converts a dense GPT-2 into a Butterfly GPT-2, in float32.

    The MLPs' matrices become the nearest Butterfly ones, and all other weights are copied.

    Args:
        source: A folder, a Hub id, or a loaded model, which is left as it is. A sequence classifier stays one.
        butterfly_block_size: The field of `ButterflyGPT2Config`, with its default.
        butterfly_rank: The field of `ButterflyGPT2Config`, with its default. A higher rank fits more closely.
        repair_ids: `(rows, length)` tokens of your text, without padding. Each MLP is then fitted to its original's
            outputs on them. Without this the model is hardly usable until it is trained.
        repair_steps: The steps of that fitting, for each MLP. By default 200.
    """
    if repair_ids is None and repair_steps is not None:
        raise ValueError("`repair_steps` needs `repair_ids`")
    dense: Any = load_gpt2(source)
    rows = None if repair_ids is None else torch.as_tensor(repair_ids)
    steps = REPAIR_STEPS if repair_steps is None else repair_steps
    if rows is not None:
        check_repair(dense.config, rows, steps)

    fields = {name: value for name, value in dense.config.to_dict().items() if name not in _DENSE_ONLY}
    fields |= {"butterfly_block_size": butterfly_block_size, "butterfly_rank": butterfly_rank, "dtype": "float32"}
    if isinstance(dense, GPT2LMHeadModel):  # Transformers unties a head that differs, whatever the config says
        fields["tie_word_embeddings"] = dense.lm_head.weight is dense.transformer.wte.weight
    counterpart = next(_COUNTERPARTS[kind] for kind in _COUNTERPARTS if isinstance(dense, kind))
    model = counterpart(ButterflyGPT2Config(**fields)).to(dense.device).eval()
    if dense.can_generate():
        model.generation_config = copy.deepcopy(dense.generation_config)
    copied = {name: tensor for name, tensor in dense.state_dict().items() if ".mlp.c_" not in name}
    model.load_state_dict(model.state_dict() | copied)
    blocks = list(zip(model.base_model.h, dense.base_model.h, strict=True))
    for block, dense_block in tqdm(blocks, "Projecting", disable=None):
        for butterfly, original in ((block.mlp.up, dense_block.mlp.c_fc), (block.mlp.down, dense_block.mlp.c_proj)):
            butterfly.project(original.weight.T)
            with torch.no_grad():
                butterfly.bias.copy_(original.bias)
    if rows is not None:
        repair(model, dense, rows, steps)
    return model


def load_gpt2(source: str | os.PathLike[str] | PreTrainedModel) -> PreTrainedModel:
    """Returns the dense GPT-2 that `source` is or names, and refuses any other model."""
    if not isinstance(source, str | os.PathLike):
        if not (isinstance(source, tuple(_COUNTERPARTS)) and source.config.model_type == "gpt2"):
            names = ", ".join(kind.__name__ for kind in _COUNTERPARTS)
            raise ValueError(f"one of {names} is needed, not a {type(source).__name__}")
        return source
    config = saved_fields(str(source))
    if config.get("model_type") != "gpt2":
        raise ValueError(f"a dense GPT-2 is needed, and the `model_type` of {source} is {config.get('model_type')!r}")
    classifies = GPT2ForSequenceClassification.__name__ in (config.get("architectures") or ())
    return load_whole(GPT2ForSequenceClassification if classifies else GPT2LMHeadModel, str(source))
