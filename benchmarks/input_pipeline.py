"""How fast a corpus becomes batches on one core, beside the bare tokenizer; and the memory that takes."""

import argparse
import itertools
import json
import os
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import datasets
import zstandard

from flashbutterfly.timing import describe_machine
from hf_longconv.common.team import Team
from hf_longconv.data.corpus.encoding import Encoder
from hf_longconv.data.corpus.source import open_splits
from hf_longconv.data.corpus.stream import TokenStream
from hf_longconv.data.corpus.tokens import Blocks, tokenize
from hf_longconv.data.saved_tokenizer import GPT2_TOKENIZER, load_tokenizer
from hf_longconv.data.sources import CorpusSource
from hf_longconv.data.text_files import read_text
from hf_longconv.tasks.language.task import collate
from hf_longconv.training.batches import shuffled_steps
from peak_memory import peak_gigabytes

BLOCK_SIZE, ROWS, BUFFER_TOKENS = 1024, 16, 2**20
COPIES = 6  # of the text, in the smaller corpus


def read_epoch(folder: Path, streaming: bool, encoder: Encoder, tokens: int) -> float:
    """Tokens a second, for `tokens` of them in batches. Filling the cache is not timed."""
    corpus = open_splits(CorpusSource(test_file=str(folder))).corpora["test"]
    steps: Any
    if streaming:
        steps = (rows for rows, _ in TokenStream(corpus, encoder, BLOCK_SIZE, BUFFER_TOKENS).steps(0, ROWS, None))
    else:
        blocks = Blocks(tokenize(corpus, encoder), BLOCK_SIZE)
        steps = ([blocks[index] for index in step] for step in shuffled_steps(len(blocks), 0, ROWS))
    start = time.perf_counter()
    count = sum(collate(rows)["targets"].numel() for rows in itertools.islice(steps, tokens // ROWS // BLOCK_SIZE))
    return count / (time.perf_counter() - start)


def read_share(folder: Path, encoder: Encoder, processes: int, tokens: int) -> float:
    """Tokens a second that so many processes could give, by the time of one. Its share stands in for the others'."""
    corpus = open_splits(CorpusSource(test_file=str(folder))).corpora["test"]
    team = Team(0, processes, lambda own: own * processes)
    steps = TokenStream(corpus, encoder, BLOCK_SIZE, BUFFER_TOKENS).steps(0, ROWS, None, team)
    start = time.perf_counter()
    count = sum(len(rows) for rows, _ in itertools.islice(steps, tokens // ROWS // BLOCK_SIZE))
    steps.close()
    return count * BLOCK_SIZE / (time.perf_counter() - start)


def write_corpus(folder: Path, documents: list[str], copies: int) -> Path:
    folder.mkdir()
    lines = "".join(json.dumps({"text": text}) + "\n" for text in documents).encode()
    for shard in range(2):
        (folder / f"{shard}.jsonl.zst").write_bytes(zstandard.compress(lines) * (copies // 2))
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path, help="a WikiText file, whose sections become the documents")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    os.environ["TOKENIZERS_PARALLELISM"] = "false"
    tokenizer = load_tokenizer(GPT2_TOKENIZER)
    encoder = Encoder(tokenizer)
    with tempfile.TemporaryDirectory() as scratch:
        datasets.config.HF_DATASETS_CACHE = Path(scratch)
        if options.child:
            read_epoch(options.text, options.child[0] == "True", encoder, int(options.child[1]))
            return
        documents = re.split(r"(?=\n = )", read_text(options.text))
        small, large = (write_corpus(Path(scratch, str(size)), documents, size * COPIES) for size in (1, 10))
        start, encode = time.perf_counter(), tokenizer.backend_tokenizer.encode_batch_fast
        tokens = sum(len(encoding) for _ in range(COPIES) for encoding in encode(documents))
        bare = tokens / (time.perf_counter() - start)
        rates = {streaming: read_epoch(small, streaming, encoder, tokens) for streaming in (True, False)}

        print(f"{describe_machine()}\n\n| Source | Tokens a second | Memory, {tokens:,} tokens | Ten times as many |")
        print(f"|---|--:|--:|--:|\n| The bare tokenizer | {bare:,.0f} | | |", flush=True)
        print(f"| Streamed, as one of eight processes | {read_share(large, encoder, 8, 10 * tokens):,.0f} | | |")
        for streaming, rate in rates.items():
            peaks = [
                peak_gigabytes(__file__, *case)
                for case in ((small, "--child", streaming, tokens), (large, "--child", streaming, 10 * tokens))
            ]
            print(
                f"| {'Streamed' if streaming else 'Cached'} | {rate:,.0f} | {peaks[0]:.2f} GB | {peaks[1]:.2f} GB |",
                flush=True,
            )


if __name__ == "__main__":
    main()
