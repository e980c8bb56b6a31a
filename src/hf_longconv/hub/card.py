"""Writes a model's card."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import PurePath
from typing import Any

import transformers
from huggingface_hub import EvalResult, ModelCard, ModelCardData
from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase, SequenceFeatureExtractor

from hf_longconv.hub.card_ownership import sign
from hf_longconv.hub.lineage import is_hub_id, lineage
from hf_longconv.models.compat_longconv import OLDEST_TRANSFORMERS

_TAGS = ("hf-longconv", "arxiv:2302.06646")
# For each Auto class: its pipeline's name, and the source code of the arguments in the card's example call.
_PIPELINES = {
    "AutoModel": ("feature-extraction", '"Long convolutions"'),
    "AutoModelForCausalLM": ("text-generation", '"Long convolutions", max_new_tokens=20'),
    "AutoModelForMaskedLM": ("fill-mask", 'f"Long {pipe.tokenizer.mask_token}"'),
    "AutoModelForSequenceClassification": ("text-classification", '"Long convolutions"'),
    "AutoModelForTokenClassification": ("token-classification", '"Long convolutions"'),
}


@dataclasses.dataclass
class RunSummary:
    """The known facts of a model's training. A card claims nothing beyond these."""

    datasets: Sequence[str] = ()  # names or descriptions, for the card's text
    dataset_ids: Sequence[str] = ()  # ids on the Hub, for the card's metadata
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    metrics: Mapping[str, float] = dataclasses.field(default_factory=dict)


def model_card(
    model: PreTrainedModel,
    repo_id: str,
    run: RunSummary | None = None,
    *,
    title: str | None = None,
    processor: Any = None,
    tags: Sequence[str] = (),
    **metadata: Any,
) -> str:
    """Returns the signed text of a card for `model`: how to load it, its architecture, and what `run` records.

    `processor` is the tokenizer or feature extractor that is saved with the model, if any, which the example then uses.
    `metadata` goes into the card's YAML header. Unless it has a `license`, the card takes that of the base model.
    """
    run, title = run or RunSummary(), title or repo_id.rpartition("/")[2]
    auto_classes = {name: auto for auto, name in getattr(model.config, "auto_classes", {}).items()}
    matches = [auto_classes[cls.__name__] for cls in type(model).__mro__ if cls.__name__ in auto_classes]
    in_package = bool(matches)  # false for a Transformers model, such as GPT-2, that was trained as a baseline
    auto_class = matches[0] if in_package else "AutoModelForCausalLM"
    task, example = _PIPELINES.get(auto_class, (None, None))
    if getattr(model.config, "pair_head", False):
        example = '{"text": "Long convolutions", "text_pair": "State spaces"}'
    elif example and hasattr(model.config, "reverse_complement"):  # a classifier of DNA
        example = example.replace("Long convolutions", "ACGTTGCA")
    elif example and getattr(model.config, "unk_token_id", None) is not None and in_package:  # HyenaDNA
        example = example.replace("Long convolutions", "ACGTTGCA") + ", add_special_tokens=False" * model.can_generate()
    has_pipeline, extractor = isinstance(processor, PreTrainedTokenizerBase), None
    if auto_class == "AutoModelForAudioClassification":
        task, channels = "audio-classification", model.config.num_channels
        if isinstance(processor, SequenceFeatureExtractor):
            extractor, samples = processor, processor.sampling_rate or 256
            has_pipeline = channels == 1  # Transformers' own pipeline takes no more
            example = f"numpy.random.randn({samples})" if has_pipeline else f"numpy.random.randn({samples}, {channels})"
    elif model.main_input_name != "input_ids":
        task = None
        if auto_class == "AutoModelForAudioFrameClassification" and isinstance(processor, SequenceFeatureExtractor):
            extractor, example = processor, f"numpy.random.randn(256, {model.config.num_channels})"
    datasets = list(run.datasets or (name if is_hub_id(name) else PurePath(name).name for name in run.dataset_ids))
    run = dataclasses.replace(run, dataset_ids=list(filter(is_hub_id, run.dataset_ids)))
    inherited = lineage(metadata.pop("base_model", None) or model.name_or_path or "", repo_id)
    chosen = {name: value for name, value in metadata.items() if value is not None}
    kept = {name: value for name, value in inherited.items() if name == "base_model" or "license" not in chosen}
    data = ModelCardData(
        library_name="transformers",
        pipeline_tag=task,
        tags=list(dict.fromkeys([*(_TAGS if in_package else ()), *tags])),
        datasets=list(run.dataset_ids) or None,
        model_name=title,
        eval_results=_eval_results(run, task) or None,
        **(kept | chosen),
    )
    card = ModelCard.from_template(
        data,
        template_str=resources.files("hf_longconv.model_cards").joinpath("template.md").read_text(encoding="utf-8"),
        title=_as_text(title),
        is_ours=in_package,
        model_class=type(model).__name__,
        pipeline=task if has_pipeline else None,
        extractor=extractor,
        example=example,
        auto_class=auto_class,
        trust=", trust_remote_code=True" if in_package else "",
        transformers_version=transformers.__version__,
        oldest_transformers=OLDEST_TRANSFORMERS,
        base_model=_as_text(inherited.get("base_model", "")),
        base_licence=_as_text(inherited.get("license_name") or inherited.get("license", "")),
        repo_literal=repr(repo_id),
        architecture=architecture_table(model),
        training=_table("Setting", {"Data": ", ".join(datasets) or None, **run.settings}),
        results=_table("Metric", {name: f"{value:.6g}" for name, value in run.metrics.items()}),
    )
    return sign(str(card))


def architecture_table(model: PreTrainedModel) -> str:
    """Returns a Markdown table of the model's class, its size, a fingerprint of its weights, and its config."""
    common = {field.name for field in dataclasses.fields(PreTrainedConfig)}
    saved = model.config.to_dict()
    names = [field.name for field in dataclasses.fields(model.config) if field.name not in common]
    fields = {name: saved.get(name) for name in names if name != "use_cache"}  # `Trainer` turns that off
    size = {"Parameters": f"{model.num_parameters():,}", "Fingerprint of the weights": _fingerprint(model)}
    return _table("Field", {"Class": type(model).__name__, **size, **fields})


def _fingerprint(model: PreTrainedModel) -> str:
    """Hashes the first values of each parameter, to tie a card's results to these weights.

    Training changes whole tensors, so a few values of each are enough.
    """
    shards = (getattr(parameter, "_local_tensor", parameter).detach() for parameter in model.parameters())
    samples = [shard.flatten()[:64].tolist() for shard in shards if not shard.is_meta]
    return hashlib.sha256(repr(samples).encode()).hexdigest()[:12]


def _eval_results(run: RunSummary, task: str | None) -> list[EvalResult]:
    """Returns the metrics in the Hub's format, or none unless there is one task and one data set to tie them to."""
    if task is None or len(run.dataset_ids) != 1:
        return []
    (dataset,) = run.dataset_ids
    return [
        EvalResult(task, dataset, dataset_name=next(iter(run.datasets), dataset), metric_type=name, metric_value=value)
        for name, value in run.metrics.items()
        if math.isfinite(value)
    ]


def _table(heading: str, values: Mapping[str, Any]) -> str:
    rows = [f"| {_as_text(name)} | {_as_text(value)} |" for name, value in values.items() if value is not None]
    return "\n".join([f"| {heading} | Value |", "|---|---|", *rows]) if rows else ""


def _as_text(value: Any) -> str:
    """Puts `value` on one line, and escapes what Markdown or HTML would act on. An underscore within a word stays."""
    return re.sub(r"[\\`*\[\]<>|&#~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(str(value).split()))
