"""Applies a model of fMRI to runs."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from torch import Tensor

from hf_longconv.data.series.fmri import FMRIRun, events_files, list_runs, read_splits
from hf_longconv.inference.batches import Row, pooled_states, run_in_order
from hf_longconv.inference.outputs import OutputRow, short, with_columns
from hf_longconv.inference.request import Request
from hf_longconv.models.modeling_longconv_fmri import LongConvFMRIForClassification, LongConvFMRIModel
from hf_longconv.tasks.classification.apply import PREDICTS_NOTHING, verdict
from hf_longconv.tasks.classification.options import Reading
from hf_longconv.tasks.fmri.build import check_runs_fit, event_excerpt
from hf_longconv.tasks.fmri.options import FMRI
from hf_longconv.tasks.fmri.task import Excerpt, collate


def predict(request: Request) -> Iterator[OutputRow]:
    """The class of each event, or the time point that would follow each run."""
    model, config = request.model, request.model.config
    if isinstance(model, LongConvFMRIModel):
        raise ValueError(f"{request.source} has no head, and {PREDICTS_NOTHING}")

    @torch.no_grad()
    def output_for(excerpt: Excerpt) -> Tensor:
        """Runs the model on one excerpt, and returns its logits or its predictions."""
        return model(**{name: x.to(model.device) for name, x in collate([excerpt]).items() if name != "labels"})[0][0]

    classifies = isinstance(model, LongConvFMRIForClassification)
    event_seconds = getattr(config, "event_seconds", FMRI.event_seconds)  # older models did not save it
    for run in _read_runs(request, classifies):
        for event in run.events if classifies else ():
            logits = output_for(event_excerpt(run, event, event_seconds, config)).cpu()
            yield {"run": run.name, "time_point": event.start, "label": event.label} | verdict(config, logits)
        if not classifies:
            length = min(len(run.values), config.max_position_embeddings)
            values = map(short, output_for(Excerpt(run, len(run.values) - length, length))[-1].tolist())
            names = config.network_names or map(str, range(config.input_size))
            yield with_columns({"run": run.name}, dict(zip(names, values, strict=True)))


def embed(request: Request, pooling: str) -> Iterator[Tensor]:
    """A vector for each run. One that is longer than the model reads is taken in excerpts."""
    model = request.model

    def excerpts(run: FMRIRun) -> tuple[Tensor, list[Row]]:
        """Cuts a run into rows that the model can read. Returns each one's share of the run, and the rows."""
        parts = torch.from_numpy(run.values).split(model.config.max_position_embeddings)
        interval = {"sampling_interval": torch.tensor(run.interval)}
        shares = torch.tensor([len(part) / len(run.values) for part in parts])
        return shares, [{"input_values": part, "attention_mask": torch.ones(len(part))} | interval for part in parts]

    items = map(excerpts, _read_runs(request, with_events=False))
    results = run_in_order(items, lambda x: pooled_states(model, x, pooling), model.device, Reading.batch_tokens)
    return (vectors[-1] if pooling == "last" else shares @ torch.stack(vectors) for shares, vectors in results)


def files_read(request: Request) -> Iterable[Path]:
    """The runs, and the files of their events."""
    return (file for run in list_runs(request.file) for file in (run, *events_files(run)))


def _read_runs(request: Request, with_events: bool) -> list[FMRIRun]:
    runs = read_splits(dataclasses.replace(request.options, test_file=str(request.file)), with_events)["test"]
    check_runs_fit(runs, request.model.config, request.source)
    return runs
