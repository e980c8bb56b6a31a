"""Builds a tagging task: its records, its tokenizer or feature extractor, and its model."""

import hashlib
import itertools
from typing import Any

import numpy

from hf_longconv.common.wording import some_quoted
from hf_longconv.data.base_tokens import base_tokenizer
from hf_longconv.data.labels import REGRESSION, SINGLE
from hf_longconv.data.saved_tokenizer import load_tokenizer
from hf_longconv.data.signals.recordings import Recording
from hf_longconv.data.splits import given_files
from hf_longconv.integration.pretrained import load_whole, saved_config
from hf_longconv.modalities.signal import mean_and_deviation
from hf_longconv.modalities.signal_files import load_extractor
from hf_longconv.models.feature_extraction_longconv import LongConvFeatureExtractor
from hf_longconv.models.modeling_longconv import LongConvForTokenClassification
from hf_longconv.models.modeling_longconv_signal import LongConvForAudioFrameClassification
from hf_longconv.tasks.tagging.dna import Bases, read_dna
from hf_longconv.tasks.tagging.options import CHANGES, UNUSED_FIELDS, Tagging, refuse_flags
from hf_longconv.tasks.tagging.recipe import recipe_for
from hf_longconv.tasks.tagging.signals import Samples, read_signals, without_gaps
from hf_longconv.tasks.tagging.task import ClassTagging, NumberTagging, collate
from hf_longconv.tasks.tagging.windows import Encoder, TaggedData, hold_out, is_known, labels_of, windows_of
from hf_longconv.training.fine_tuning import are_in_other_units, describe_kept
from hf_longconv.training.recipes import FINE_TUNING, Recipe, lasting
from hf_longconv.training.sizes import built_if_it_fits
from hf_longconv.training.task import EDITION, Fields, Task

_FRESH_MODEL = {"block_type": "s4", "hidden_size": 64, "num_hidden_layers": 4, "bidirectional": True}
_FRESH_MODEL |= {"tie_word_embeddings": False, "attention_layers": []}
_HEAD, _MAY_BE_ADDED = ("classifier.", "pair_proj."), ("future_kernel", "future_weight")
_VALIDATION_CONTEXT = 4096


def default_recipe(options: Tagging, fields: Fields, output_dir: str) -> Recipe:
    """The recipe for this data or, for a saved model, for fine-tuning."""
    if not options.model_name_or_path:
        return recipe_for(_read(options, None), fields)
    saved = _saved_config(options)
    margin = min(saved.kernel_length, 4096) * (saved.problem_type == REGRESSION)
    windows = {"window_length": max(2048, 6 * margin), "window_margin": margin, "per_device_train_batch_size": 4}
    return FINE_TUNING | windows | lasting(1000)


def build(
    options: Tagging, fields: Fields, trains: bool = True, output_dir: str | None = None, edition: int = EDITION
) -> Task:
    """Reads the data and makes the model. All editions do so alike."""
    if name := next((name for name in UNUSED_FIELDS if name in fields), None):
        raise ValueError(f"--{name} does not apply to a tagger; leave it out")
    if trains and 2 * options.window_margin >= options.window_length:
        raise ValueError(f"--window_length must be over twice --window_margin, which is {options.window_margin}")
    source = options.model_name_or_path
    saved: Any = _saved_config(options) if source else None
    data = _read(options, saved)
    splits, held_out = _with_validation(data, options)
    trained = next(iter(splits.values()))

    keeps_head = _labels_of(saved) == data.labels and (saved.problem_type == REGRESSION) == data.is_regression
    if saved is not None and not trains and not keeps_head:
        raise ValueError(
            f"{source} has no head for {some_quoted(data.labels)}, so --max_steps 0 would score a random one"
        )
    head: Fields = {"id2label": dict(enumerate(data.labels)), "label2id": {x: n for n, x in enumerate(data.labels)}}
    head["problem_type"], kept = REGRESSION if data.is_regression else SINGLE, ["its head"] * keeps_head
    if data.is_regression:
        guess, scale = mean_and_deviation([record.tags for record in trained])
        old = keeps_head and (saved.target_mean, saved.target_scale)
        if old and not (trains and are_in_other_units(guess, scale, *old)):
            kept.append("the scale of its targets")
        else:
            head |= {"target_mean": guess, "target_scale": scale}
    else:
        guess = sum(numpy.bincount(x.tags[is_known(x.tags)], minlength=len(data.labels)) for x in trained)  # type: ignore[assignment]

    if data.columns is None:
        processor = load_tokenizer(source, saved.vocab_size) if source else base_tokenizer(marks_ends=False)
        inputs = {"vocab_size": len(processor), "pad_token_id": processor.pad_token_id}
    else:
        processor, inputs = _extractor(trained, source, trains, kept), {"num_channels": data.columns["channels"]}
        processor.tagged_columns = data.columns  # `predict` reads files in the same way
    kind = _model_class(options)
    if source:
        model = load_whole(kind, source, _HEAD, _MAY_BE_ADDED, **head | fields)
        if not keeps_head:  # even if there are as many labels
            model.classifier.reset_parameters()
    else:
        model = built_if_it_fits(kind, kind.config_class(**_FRESH_MODEL | inputs | head | fields))

    records = [record for group in splits.values() for record in group]
    counts = {split: sum(int(is_known(x.tags).sum()) for x in group) for split, group in splits.items()}
    facts: dict[str, Any] = {f"{split}_positions": count for split, count in counts.items()}
    facts |= {name: getattr(options, name) for name in ("window_length", "window_margin", *CHANGES)}
    facts |= {"model_name_or_path": source, "data_checksum": _checksum(splits)}
    sizes = ", ".join(f"{counts[split]:,} in {len(group):,} for {split}" for split, group in splits.items())
    common: dict[str, Any] = {
        "reading": [f"Labelled positions, in records: {sizes}.{held_out}", data.reading],
        "splits": _rows(splits, model, options),
        "encoder": _encoder(data, options, processor, model.config),
        "data_name": next(iter(given_files(options).values())).resolve().name,
    }
    common["reading"].append(describe_kept(str(source), kept if trains else []))
    common |= {"model": model, "options": options, "processor": processor, "collate": collate, "facts": facts}
    common |= {"records": records, "labels": data.labels, "baseline": numpy.array(guess)}
    if data.is_regression:
        return NumberTagging(main_metric="rmse" if len(data.labels) == 1 else "loss", greater_is_better=False, **common)
    return ClassTagging(main_metric="macro_f1", greater_is_better=True, is_dna=data.columns is None, **common)


def _model_class(options: Tagging) -> Any:
    return LongConvForTokenClassification if options.reads_dna() else LongConvForAudioFrameClassification


def _saved_config(options: Tagging) -> Any:
    config = saved_config(_model_class(options).config_class, str(options.model_name_or_path), {})
    if getattr(config, "frame_size", 1) > 1:
        raise ValueError(f"{options.model_name_or_path} reads frames of {config.frame_size} samples, and a tagger each")
    return config


def _labels_of(saved: Any) -> list[str]:
    """The labels of a saved tagger. A model with another head has none."""
    heads = LongConvForTokenClassification.__name__, LongConvForAudioFrameClassification.__name__
    is_tagger = saved is not None and set(heads).intersection(saved.architectures or ())
    return labels_of(saved) if is_tagger else []


def _read(options: Tagging, saved: Any) -> TaggedData:
    if options.reads_dna():
        return read_dna(options, _labels_of(saved))
    columns: dict[str, Any] = {}
    if options.model_name_or_path:
        columns = getattr(load_extractor(options.model_name_or_path), "tagged_columns", {})
        columns = columns | {"channels": saved.num_channels}
    return read_signals(options, _labels_of(saved), columns)


def _with_validation(data: TaggedData, options: Tagging) -> tuple[dict[str, list[Recording]], str]:
    """Returns each split's records that have labels, and a sentence on any that are held out."""
    splits, sentence = {}, ""
    for split, records in data.splits.items():
        splits[split] = [x._replace(inputs=without_gaps(x.inputs)) for x in records if is_known(x.tags).any()]
    if splits.get("train") and "validation" not in splits:
        *parts, what = hold_out(splits.pop("train"), options.validation_split_percentage, _VALIDATION_CONTEXT)
        train, validation = ([x for x in part if is_known(x.tags).any()] for part in parts)
        splits, sentence = {"train": train, "validation": validation, **splits}, f" Validation holds out {what}."
    if empty := [split for split, records in splits.items() if not records]:
        raise ValueError(f"the {empty[0]} data has no position with a label")
    return splits, sentence


def _extractor(trained: list[Recording], source: str | None, trains: bool, kept: list[str]) -> Any:
    """A feature extractor with the scale of the inputs. If a saved one's still fits, it notes that in `kept`."""
    mean, deviation = mean_and_deviation([record.inputs for record in trained])
    saved = load_extractor(source) if source else None
    if saved is None or (trains and are_in_other_units(mean, deviation, saved.mean, saved.std)):
        return LongConvFeatureExtractor(None, len(mean), mean, deviation)
    kept.append("the scale of its inputs")
    saved.max_length = None
    return saved


def _encoder(data: TaggedData, options: Tagging, processor: Any, config: Any) -> Encoder:
    if data.columns is not None:
        if data.is_regression:
            refuse_flags(options, CHANGES, "in regression, whose targets would have to change too")
        return Samples(processor, options.random_gain, options.random_stretch)
    if options.reverse_complement and not config.bidirectional:
        raise ValueError("--reverse_complement would let a causal model see later bases; leave it out")
    usual = getattr(config, "reverse_complement", data.has_both_strands) and config.bidirectional
    config.reverse_complement = usual if options.reverse_complement is None else options.reverse_complement
    return Bases(processor, data.labels, config.reverse_complement, options.base_mutation)


def _rows(splits: dict[str, list[Recording]], model: Any, options: Tagging) -> dict[str, list[tuple[int, ...]]]:
    """Each split's windows that have labels, as `TaggingTask` takes them. An epoch has each position about once."""
    rows, numbers, size = dict[str, list[tuple[int, ...]]](), itertools.count(), options.window_length
    for split, records in splits.items():
        rows[split] = []
        for (_, inputs, tags), index in zip(records, numbers, strict=False):
            known = is_known(tags)
            if split == "train":
                rows[split] += [(index, x) for x in range(0, len(inputs), size) if known[x : x + size].any()]
            else:
                rows[split] += [(index, *x) for x in windows_of(len(inputs), model) if known[x.start : x.stop].any()]
    return rows


def _checksum(splits: dict[str, list[Recording]]) -> str:
    content = hashlib.sha256()
    for record in (*splits.get("train", ()), *splits.get("validation", ())):
        content.update(record.inputs.tobytes() + record.tags.tobytes())
    return content.hexdigest()[:16]
