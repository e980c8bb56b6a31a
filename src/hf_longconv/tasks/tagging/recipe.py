"""The default recipe of a tagger, which follows from the kind of tag, the amount of data and how far a tag depends."""

import math
from typing import Any

import numpy

from hf_longconv.data.signals.recordings import Recording
from hf_longconv.tasks.tagging.dna import class_and_strand
from hf_longconv.tasks.tagging.windows import TaggedData, is_known
from hf_longconv.training.recipes import Recipe, clamped, lasting

# More taps than the data needs only learn it by heart. Four layers of these see a thousand positions each way.
_USUAL_TAPS, _MOST_TAPS = 256, 4096
_MANY_RECORDS, _UNLIKE = 20, 0.25
_SEGMENT, _MOST_SEGMENTS, _MOST_COLUMNS = 4 * _MOST_TAPS, 200, 8
_STANDS_OUT, _MATTERS = 18, 0.05  # times the median response; a share of the strongest


def recipe_for(data: TaggedData, fields: dict[str, Any]) -> Recipe:
    """The flags for a fresh model. `fields` are those of its config that the user has set."""
    records = next(iter(data.splits.values()))
    positions, is_dna = sum(int(is_known(x.tags).sum()) for x in records), data.columns is None
    length = sorted(len(x.inputs) for x in records)[len(records) * 9 // 10]
    lag = _usual_stretch(records) if is_dna else longest_lag(records, len(data.labels))
    reach = clamped(_USUAL_TAPS, 128 * math.ceil(1.2 * lag / 128), _MOST_TAPS)
    recipe: Recipe = {"num_hidden_layers": 4, "bidirectional": "true", "kernel_length": min(reach, length)}
    recipe |= {"kernel_form": "decay", "squash": "0", "kernels_per_feature": 1, "warmup_ratio": 0.05}
    recipe |= {"learning_rate": 0.01, "kernel_learning_rate": 0.03, "max_grad_norm": 1}
    if data.is_regression:
        # With so large an epsilon, LayerNorm is nearly linear, and a signal's amplitude gets through it.
        width = clamped(1, (records[0].inputs.shape[1] + len(data.labels)) / 3, 4) * 16
        recipe |= {"hidden_size": width, "norm_type": "layer", "layer_norm_eps": 1, "final_norm": "false"}
        recipe |= {"weight_decay": "0", "squash": 0.002, "mixed_precision": "no", "window_margin": reach}
        window, a_step, epochs, work = max(4096, 6 * reach), 4096, 1000, 1e9
    else:
        width = 64 if is_dna else 32
        recipe |= {"hidden_size": width, "norm_type": "batch", "weight_decay": 0.2}
        recipe |= {"window_margin": reach if reach > _USUAL_TAPS and not is_dna else "0"}
        if "CDS" in [class_and_strand(label)[0] for label in data.labels] and is_dna:
            recipe["base_mutation"] = 0.2
        elif not is_dna and _are_of_many_subjects(records):  # the changes make room for a larger model
            recipe |= {"random_gain": 0.3, "random_stretch": 0.25, "hidden_size": 48, "num_hidden_layers": 6}
        else:  # a tag may depend on an exact motif, amplitude or delay
            recipe["hidden_dropout"] = 0.1
        window, a_step, epochs, work = max(2048, 6 * reach), 8192, 80, 4e9
    rows = max(1, round(a_step / min(window, length)))
    a_step = rows * min(window, length)
    steps = clamped(1500, epochs * positions / a_step, round(work / width / a_step))
    recipe |= {"window_length": window, "per_device_train_batch_size": rows} | lasting(min(steps, 20_000), 10)
    if (block := fields.get("block_type", "s4")) != "s4":  # the others have no BatchNorm
        recipe |= {"norm_type": "layer", "learning_rate": 0.003}
    if block == "hyena" or "kernel_init" in fields or fields.get("kernel_form") == "direct":  # these need a lower rate
        recipe |= {"kernel_form": "direct", "kernel_learning_rate": 0.003}
    return recipe


def _are_of_many_subjects(records: list[Recording]) -> bool:
    """Whether there are many long recordings that differ in their amplitude, as those of different people do."""
    sizes = [numpy.nanstd(x.inputs[:, 0]) for x in records if len(x.inputs) > 4 * _USUAL_TAPS]
    return len(sizes) >= _MANY_RECORDS and numpy.std(sizes) > _UNLIKE * numpy.mean(sizes)


def _usual_stretch(records: list[Recording]) -> float:
    """The median length of a run of one class, other than the commonest."""
    tags = numpy.concatenate([record.tags for record in records])
    starts = numpy.flatnonzero(numpy.diff(tags, prepend=-1))
    lengths = numpy.diff(starts, append=len(tags))[tags[starts] != numpy.bincount(tags).argmax()]
    return float(numpy.median(lengths)) if len(lengths) else 0


def longest_lag(records: list[Recording], labels: int) -> int:
    """Finds how far a tag is from the signal that causes it, such as the delay of an echo.

    That is the longest lag at which the best linear filter, from an input or its square to a tag, stands out in both
    halves of the data.
    """
    size = _SEGMENT // 2
    starts = [(x, start) for x in records for start in range(0, len(x.inputs), size)]
    starts = starts[:: math.ceil(len(starts) / _MOST_SEGMENTS)]
    segments = [(x.inputs[start : start + size], x.tags[start : start + size]) for x, start in starts]
    longest = min(_MOST_TAPS, max(len(x.inputs) for x in records) * 3 // 4)
    lags = numpy.arange(-longest, longest + 1)
    halves = segments[::2], segments[1::2] or segments
    responses = numpy.minimum(*(abs(_best_filters(half, labels)[lags]) for half in halves))
    floor = numpy.maximum(_STANDS_OUT * numpy.median(responses, 0), _MATTERS * responses.max(0))
    return int(abs(lags[(responses > floor).any((1, 2))]).max(initial=0))


def _best_filters(segments: list[tuple[numpy.ndarray, numpy.ndarray]], labels: int) -> numpy.ndarray:
    """Returns Wiener's filters, as `(lags, inputs and their squares, tags)`. Negative lags are at the end."""
    cross: Any = 0
    power: Any = 0
    for inputs, tags in segments:
        if tags.ndim == 1:
            tags = numpy.where(is_known(tags)[:, None], tags[:, None] == numpy.arange(labels), numpy.nan)
        signal = _centred(inputs[:, :_MOST_COLUMNS])
        causes, effects = numpy.hstack([signal, _centred(signal**2)]), _centred(tags[:, :_MOST_COLUMNS])
        causes, effects = (numpy.fft.rfft(x, _SEGMENT, 0) for x in (causes, effects))
        cross, power = cross + causes.conj()[:, :, None] * effects[:, None], power + abs(causes) ** 2
    return numpy.fft.irfft(cross / (power + 0.01 * power.mean(0) + 1e-300)[..., None], axis=0)


def _centred(columns: numpy.ndarray) -> numpy.ndarray:
    """Subtracts each column's mean, and turns what is missing into zeros."""
    known = ~numpy.isnan(columns)
    return numpy.where(known, columns - numpy.nansum(columns, 0) / known.sum(0).clip(1), 0)
