"""Scores texts with a causal language model."""

import math
from collections.abc import Iterator

import numpy
import torch

from hf_longconv.data.bases import reverse_complement
from hf_longconv.data.corpus.encoding import Cutter, Encoder
from hf_longconv.data.corpus.shards import Cursor, Piece
from hf_longconv.data.examples import Example
from hf_longconv.data.saved_tokenizer import load_tokenizer
from hf_longconv.data.sequence_files import as_trained
from hf_longconv.inference.batches import Row, run_in_order
from hf_longconv.inference.outputs import OutputRow, short, with_columns
from hf_longconv.inference.request import Request
from hf_longconv.modalities import modality_of
from hf_longconv.modalities.dna import Dna
from hf_longconv.tasks.classification.apply import embed, files_read
from hf_longconv.tasks.language.task import token_losses

__all__ = ["embed", "files_read", "predict"]
_LEAST_WINDOW = 1024


def predict(request: Request) -> Iterator[OutputRow]:
    """Yields each row with its log-likelihood, in nats. As in training, each text follows an end-of-text token."""
    (model, source, file, inputs), config = request, request.model.config
    if inputs.text_pair_column_name:
        raise ValueError("a language model scores one text; leave out --text_pair_column_name")
    tokenizer, modality = load_tokenizer(source), modality_of(model, inputs)(inputs)
    strands = 2 if isinstance(modality, Dna) and modality.choose_strands(config, tokenizer) else 1
    encoder, positions = Encoder(tokenizer), getattr(config, "max_position_embeddings", math.inf)
    window = int(min(positions, inputs.max_seq_length or max(_LEAST_WINDOW, getattr(config, "kernel_length", 0))))

    def rows(item: Example) -> tuple[OutputRow, list[Row]]:
        """The rows of one text, and then those of its other strand if both are scored."""
        text = as_trained(tokenizer, *item.content)
        return item.record, windows(text) + (windows(reverse_complement(text)) if strands == 2 else [])

    def windows(text: str) -> list[Row]:
        """Tokenises one text, and cuts it into rows of at most `window` targets."""
        batches = Cutter().batches([Piece(text, (0, 0), Cursor())])
        passages = [passage for batch, _ in batches for passage in batch]
        ids = torch.from_numpy(numpy.concatenate(list(encoder(passages))).astype(numpy.int64))
        parts = (ids[start : start + window + 1] for start in range(0, len(ids) - 1, window))
        return [{"input_ids": x[:-1], "targets": x[1:], "count": torch.tensor(len(x) - 1)} for x in parts]

    def score(batch: Row) -> list[tuple[float, int]]:
        """Returns each row's log-likelihood and its number of tokens."""
        is_padding = torch.arange(batch["targets"].shape[1], device=model.device) >= batch["count"][:, None]
        losses = token_losses(model, batch | {"targets": batch["targets"].masked_fill(is_padding, -100)})
        return [(-math.fsum(row.tolist()), len(row)) for row in losses.split(batch["count"].tolist())]

    items = map(rows, modality.reader.read_unlabelled(file))
    for record, scores in run_in_order(items, score, model.device, inputs.batch_tokens):
        total = short(math.fsum(nats for nats, _ in scores) / strands)
        yield with_columns(record, {"log_likelihood": total, "tokens": sum(count for _, count in scores) // strands})
