"""A dense GPT-2 as a Butterfly one."""

import copy
import os
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm
from transformers import GPT2LMHeadModel, PreTrainedConfig

from hf_longconv.convert.repair import REPAIR_STEPS, repair
from hf_longconv.models.butterfly_gpt2.configuration import ButterflyGPT2Config
from hf_longconv.models.butterfly_gpt2.modeling import ButterflyGPT2LMHeadModel

_DENSE_ONLY = ("model_type", "architectures", "auto_map", "transformers_version", "_name_or_path")


def from_gpt2(
    source: str | os.PathLike[str] | GPT2LMHeadModel,
    *,
    butterfly_block_size: int | None = None,
    butterfly_rank: int | None = None,
    repair_ids: Tensor | None = None,
    repair_steps: int = REPAIR_STEPS,
) -> ButterflyGPT2LMHeadModel:
    """Copies all but the MLPs, whose matrices become the nearest Butterfly ones. The result is in float32.

    Args:
        source: A folder, a Hub id, or a loaded model, which is left as it is.
        repair_ids: `(rows, length)` tokens of your text, without padding. Each MLP is then fitted to its original's
            outputs on them. Without this the model is hardly usable until it is trained.
        repair_steps: For each MLP.
    """
    dense: Any = load_gpt2(source)
    fields = {name: value for name, value in dense.config.to_dict().items() if name not in _DENSE_ONLY}
    fields |= {"butterfly_block_size": butterfly_block_size, "butterfly_rank": butterfly_rank, "dtype": "float32"}
    model: Any = ButterflyGPT2LMHeadModel(ButterflyGPT2Config(**fields)).to(dense.device).eval()
    model.generation_config = copy.deepcopy(dense.generation_config)
    model.load_state_dict(model.state_dict() | {k: v for k, v in dense.state_dict().items() if ".mlp." not in k})
    blocks = list(zip(model.transformer.h, dense.transformer.h, strict=True))
    for ours, theirs in tqdm(blocks, "Projecting", disable=None):
        for butterfly, original in ((ours.mlp.up, theirs.mlp.c_fc), (ours.mlp.down, theirs.mlp.c_proj)):
            butterfly.project(original.weight.T)
            with torch.no_grad():
                butterfly.bias.copy_(original.bias)
    if repair_ids is not None:
        repair(model, dense, repair_ids, repair_steps)
    return model


def load_gpt2(source: str | os.PathLike[str] | GPT2LMHeadModel) -> GPT2LMHeadModel:
    if isinstance(source, str | os.PathLike):
        kind = PreTrainedConfig.get_config_dict(source)[0].get("model_type")
    else:
        kind = source.config.model_type if isinstance(source, GPT2LMHeadModel) else type(source).__name__
    if kind != "gpt2":
        raise ValueError(f"a dense GPT-2 language model is needed, and this one's `model_type` is {kind!r}")
    if isinstance(source, GPT2LMHeadModel):
        return source
    loaded: Any = GPT2LMHeadModel.from_pretrained(source, output_loading_info=True)
    dense, report = loaded
    if report["missing_keys"]:
        raise ValueError(f"{source} lacks `{min(report['missing_keys'])}`")
    return dense
