import collections
import csv
import gzip
import io
import itertools
import json
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pyarrow
import pytest
import zstandard
from pyarrow import parquet
from transformers import ByT5Tokenizer

from hf_longconv.common.team import Team
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.data.corpus.bpe import train_bpe
from hf_longconv.data.corpus.encoding import Encoder
from hf_longconv.data.corpus.source import open_splits
from hf_longconv.data.corpus.stream import TokenStream
from hf_longconv.data.corpus.tokens import tokenize
from hf_longconv.data.sources import CorpusSource
from support.corpora import documents, json_lines, publish_files
from support.files import packed, workbook

BYTES, END = Encoder(byte_tokenizer()), 256
TEXTS = [*documents(60), "next\x85line\u2028separator <|endoftext|>"]
BOOK = "\n".join(documents(900))
TURNS = [[{"role": "user", "content": text}, {"role": "assistant", "content": "Yes"}] for text in TEXTS]
GENES = ["".join(random.Random(n).choices("ACGTNRY", k=90)) for n in range(60)]
EDITION = (
    "The Project Gutenberg eBook of A Book\n\n*** START OF THE PROJECT GUTENBERG EBOOK A BOOK ***\n\n{}\n\n"
    "*** END OF THE PROJECT GUTENBERG EBOOK A BOOK ***\n" + "The terms of the licence.\n" * 700
).format
pytestmark = pytest.mark.filterwarnings("ignore:Project Gutenberg")


def as_csv(texts):
    file = io.StringIO()
    csv.writer(file, delimiter=";").writerows([["id", "Text"], *enumerate(texts)])
    return file.getvalue()


def as_parquet(texts):
    file = io.BytesIO()
    parquet.write_table(pyarrow.table({"text": texts}), file, row_group_size=7)
    return file.getvalue()


FILES = {
    "plain.jsonl": (json_lines(TEXTS).encode(), TEXTS),
    "windows.jsonl": (json_lines(["", *TEXTS]).replace("\n", "\r\n\r\n").encode("utf-8-sig"), TEXTS),
    "wide.jsonl": (json_lines(TEXTS).encode("utf-16"), TEXTS),
    "shard.jsonl.zst": (
        b"".join(zstandard.compress(json_lines(part).encode()) for part in (TEXTS[:9], TEXTS[9:])),
        TEXTS,
    ),
    "titled.csv": (f"Export\n{as_csv(TEXTS)}".encode("utf-16"), TEXTS),
    "rows.parquet": (as_parquet(TEXTS), TEXTS),
    "wiki.train.raw": (BOOK.encode(), [BOOK]),
    "windows.txt": (BOOK.replace("\n", "\r\n").encode("utf-8-sig"), [BOOK]),
    "wide.txt.gz": (gzip.compress(("\ufeff" + BOOK).encode("utf-16-be")), [BOOK]),
    **{f"packed.{suffix}": (content, [BOOK]) for suffix, content in packed(BOOK, "book.txt").items()},
    "table.zip": (packed(as_csv(TEXTS))["zip"], TEXTS),
    "array.json": (json.dumps([{"text": text} for text in TEXTS]).encode(), TEXTS),
    "sheet.xlsx": (workbook(rows=[["text"], *([text] for text in TEXTS)]), TEXTS),
    "chat.jsonl": (
        "\n".join(json.dumps({"messages": turns}) for turns in TURNS).encode(),
        [f"user: {text}\nassistant: Yes" for text in TEXTS],
    ),
    "genes.fa.gz": (
        gzip.compress("".join(f">{n} x\r\n{x[:9]}\r\n{x[9:].lower()}\r\n" for n, x in enumerate(GENES)).encode()),
        GENES,
    ),
    "chromosome.fasta": (("; A comment\n>chr1\n" + "\n".join(GENES)).encode(), ["".join(GENES)]),
    "gutenberg.txt": (EDITION(BOOK + " End.\n").encode(), [BOOK + " End.\n"]),
    "two-books.txt": ((EDITION(BOOK + " End.") + EDITION("Another.")).encode(), [BOOK + " End.\nAnother.\n"]),
}


def corpus(path, content=None, **options):
    if content is not None:
        path.write_bytes(content)
    return open_splits(CorpusSource(test_file=str(path), **options)).corpora["test"]


def tokens_of(corpus, encoder=BYTES):
    return tokenize(corpus, encoder).read(0, -1).tolist()


def joined(texts):
    return [token for text in texts for token in (END, *text.encode())]


def streamed(corpus, count, start=None, seed=0, buffer_tokens=700):
    steps = TokenStream(corpus, BYTES, 16, buffer_tokens).steps(seed, 1, json.loads(json.dumps(start)))
    taken = [(rows[0][0].tolist(), position) for rows, position in itertools.islice(steps, count)]
    steps.close()
    return [row for row, _ in taken], [position for _, position in taken]


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them_give_the_clean_tokens(tmp_path, name):
    content, texts = FILES[name]
    tokens = tokenize(corpus(tmp_path / name, content), BYTES)
    assert tokens.read(0, -1).tolist() == joined(texts)
    assert (tokens.words, tokens.bytes) == (len(" ".join(texts).split()), len("".join(texts).encode()))


@pytest.mark.parametrize("name", FILES)
def test_a_stream_gives_each_token_once_an_epoch_and_resumes_anywhere(tmp_path, name):
    content, texts = FILES[name]
    data, twice = corpus(tmp_path / name, content), joined(texts) * 2
    expected = [twice[start : start + 17] for start in range(0, len(twice) - 16, 16)]
    rows, positions = streamed(data, len(expected))
    assert sorted(rows) == sorted(expected)
    assert expected != rows != streamed(data, len(expected), seed=1)[0]
    for step in range(0, len(rows) - 90, len(rows) // 12):
        assert streamed(data, 90, positions[step])[0] == rows[step + 1 : step + 91]


@pytest.mark.parametrize(("name", "step"), [("plain.jsonl", 180), ("wiki.train.raw", 1500)])
def test_resuming_does_not_read_the_start_again(tmp_path, name, step):
    content = FILES[name][0]
    data = corpus(tmp_path / name, content)
    rows, positions = streamed(data, step + 20)
    (tmp_path / name).write_bytes(content[:200] + b"\xff" * 500 + content[700:])
    assert streamed(data, 20, positions[step - 1])[0] == rows[step:]


def test_shards_take_a_new_order_each_epoch(tmp_path):
    for letter in "abcdef":
        (tmp_path / f"{letter}.txt").write_text(letter * 159)
    rows, _ = streamed(corpus(tmp_path), 119, buffer_tokens=16)
    assert collections.Counter(token for row in rows for token in row[:-1] if token != END).most_common(5)[-1][1] == 318
    orders = [list(dict.fromkeys(row[8] for row in epoch)) for epoch in (rows[:59], rows[62:])]
    assert orders[0] != orders[1]


def test_passages_give_the_tokens_of_the_whole_text(tmp_path):
    data = corpus(tmp_path / "book.txt", BOOK.encode())
    for tokenizer in (train_bpe(data, 300), ByT5Tokenizer()):
        assert tokens_of(data, Encoder(tokenizer))[1:] == tokenizer.encode(BOOK, add_special_tokens=False)
    assert len(train_bpe(data, 300)) == 300


def test_the_cache_is_used_until_the_file_changes(tmp_path):
    first = tokenize(corpus(tmp_path / "text", b"one"), BYTES)
    written = first.path.stat().st_mtime_ns
    assert tokenize(corpus(tmp_path / "text"), BYTES).path.stat().st_mtime_ns == written
    assert tokens_of(corpus(tmp_path / "text", b"two")) == joined(["two"])


def test_a_code_page_is_named_and_then_read(tmp_path):
    with pytest.raises(ValueError, match=r"old\.txt, line 3: byte 0xe9"):
        tokens_of(corpus(tmp_path / "old.txt", "a\nb\ncafé".encode("cp1252")))
    assert tokens_of(corpus(tmp_path / "old.txt", encoding="cp1252")) == joined(["a\nb\ncafé"])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cut.jsonl.zst", FILES["shard.jsonl.zst"][0][:-9], "truncated"),
        ("cut.jsonl", FILES["plain.jsonl"][0][:-9], "line 61 is not a whole JSON"),
        ("cut.parquet", FILES["rows.parquet"][0][:-9], "not a whole Parquet"),
        ("other.jsonl", b'{"body": "a"}', "no column named 'text'"),
        ("null.jsonl", b'{"text": null}', "line 1 has no text"),
        ("numbered.fa", b">a\n1 ACGT\n", "line 1: the sequence holds '1'"),
        ("bare.fa", b"ACGT\n", "line 1 is no FASTA header"),
        ("blank.txt", b" \n", "no text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_name_the_file_and_the_cause(tmp_path, name, content, message):
    data = corpus(tmp_path / name, content)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        tokens_of(data)
    with pytest.raises(ValueError, match=name):
        streamed(data, 1000)


@pytest.mark.parametrize(("count", "percentage", "held"), [(2, 1, [1]), (2, 99, [1]), (2000, 10, range(160, 240))])
def test_held_out_documents_are_not_trained_on(tmp_path, count, percentage, held):
    (tmp_path / "rows.jsonl").write_text(json_lines(documents(count)), encoding="utf-8")
    splits = open_splits(CorpusSource(train_file=str(tmp_path / "rows.jsonl"), validation_split_percentage=percentage))
    train, validation = ([piece.text for piece in part.read()] for part in splits.corpora.values())
    assert sorted(train + validation) == sorted(documents(count))
    assert len(validation) in held


def test_a_single_text_gives_its_end_for_validation(tmp_path):
    (tmp_path / "book.txt").write_bytes(BOOK.encode())
    splits = open_splits(CorpusSource(train_file=str(tmp_path / "book.txt"), validation_split_percentage=20))
    train, validation = ("".join(piece.text for piece in part.read()) for part in splits.corpora.values())
    assert train + validation == BOOK
    assert len(validation) / len(BOOK) == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize(
    "layout",
    [
        {"train": ["wiki.train.tokens"], "validation": ["wiki.valid.tokens"], None: ["wiki.valid.raw", "README.md"]},
        {
            "train": ["train/00.jsonl.zst", "train/01.jsonl.zst"],
            "validation": ["val.jsonl.zst"],
            "test": ["test.jsonl"],
        },
        {"train": ["00.jsonl", "deep/train-robbery.TXT"], "validation": ["val.jsonl"], None: [".DS_Store"]},
        {"train": ["train-00000-of-00002.parquet", "train-00001-of-00002.parquet"], "validation": ["dev.csv"]},
    ],
)
def test_a_folders_parts_are_found_by_name(tmp_path, layout):
    for name in itertools.chain(*layout.values()):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = {
        split: part.shards.paths for split, part in open_splits(CorpusSource(data_dir=str(tmp_path))).corpora.items()
    }
    assert found == {split: [str(tmp_path / name) for name in names] for split, names in layout.items() if split}


@pytest.mark.parametrize("streaming", [False, True])
def test_the_hubs_wikitext_rows_give_the_raw_file(streaming):
    rows = ["", " = Title = \n", "", *(f" {text} \n" for text in documents(30)), ""]
    publish_files(
        "user/wikitext", {f"data/{split}-00000-of-00001.parquet": as_parquet(rows) for split in ("train", "test")}
    )
    splits = open_splits(CorpusSource(dataset_name="user/wikitext", streaming=streaming))
    assert splits.streams == streaming
    assert tokens_of(splits.corpora["test"]) == joined(["".join(row or " \n" for row in rows)])


def test_a_large_hub_corpus_streams_and_resumes(repo_id, monkeypatch):
    parts = {"train/00": TEXTS[:30], "train/01": TEXTS[30:], "val": TEXTS[:2]}
    publish_files(
        repo_id, {f"{name}.jsonl.zst": zstandard.compress(json_lines(part).encode()) for name, part in parts.items()}
    )
    assert not open_splits(CorpusSource(dataset_name=repo_id)).streams
    monkeypatch.setattr("hf_longconv.data.corpus.source._LARGEST_CACHED", 100)
    splits = open_splits(CorpusSource(dataset_name=repo_id))
    assert splits.streams
    assert tokens_of(splits.corpora["train"]) == joined(TEXTS)
    assert tokens_of(splits.corpora["validation"]) == joined(TEXTS[:2])
    rows, positions = streamed(splits.corpora["train"], 400)
    assert streamed(splits.corpora["train"], 200, positions[199])[0] == rows[200:]


def test_other_splits_and_the_runs_own_files_are_not_trained_on(tmp_path):
    (tmp_path / "out").mkdir()
    for name in ("_a.txt", "b.txt", "heldout.txt", "out/config.json"):
        (tmp_path / name).write_text("text")
    for folder in ("data_dir", "train_file"):
        source = CorpusSource(**{folder: str(tmp_path)}, validation_file=str(tmp_path / "heldout.txt"))
        found = open_splits(source, str(tmp_path / "out")).corpora["train"].shards.paths
        assert found == [str(tmp_path / "_a.txt"), str(tmp_path / "b.txt")]
    for name in ("c4-train.txt", "c4-validation.txt"):
        (tmp_path / name).touch()
    with pytest.raises(ValueError, match=r"c4-validation\.txt would be trained on"):
        open_splits(CorpusSource(data_dir=str(tmp_path)))


@pytest.mark.parametrize(
    ("name", "texts"), [("one.csv", ["  first", "Home | Text | About", "a; text; b"]), ("one.tsv", ["Hello, world"])]
)
def test_a_table_of_one_column_keeps_its_rows(tmp_path, name, texts):
    assert tokens_of(corpus(tmp_path / name, "\n".join(["text", *texts]).encode())) == joined(texts)


def test_a_stream_resumes_twice_within_one_buffer(tmp_path):
    data = corpus(tmp_path / "rows.jsonl", FILES["plain.jsonl"][0])
    rows, positions = streamed(data, 12)
    _, later = streamed(data, 3, positions[2])
    assert streamed(data, 6, later[-1])[0] == rows[6:]


def test_a_licence_is_kept_on_request_and_so_is_any_long_text_after_it(tmp_path):
    book = EDITION("Short.")
    assert tokens_of(corpus(tmp_path / "a.txt", book.encode(), keep_gutenberg_licence=True)) == joined([book])
    assert corpus(tmp_path / "a.txt").checksum() != corpus(tmp_path / "a.txt", keep_gutenberg_licence=True).checksum()
    for end in (" *** END OF THE COPYRIGHTED", "End of"):
        assert tokens_of(corpus(tmp_path / "c.txt", book.replace("*** END OF THE", end).encode())) == joined(
            ["Short.\n"]
        )
    assert bytes(tokens_of(corpus(tmp_path / "b.txt", (book + BOOK).encode()))[1:]).endswith(BOOK.encode())


def test_tokenising_goes_on_from_where_it_was_stopped(tmp_path):
    texts, seen = documents(30_000), []
    for shard in range(3):
        (tmp_path / f"{shard}.jsonl").write_text(json_lines(texts[shard * 10_000 :][:10_000]), encoding="utf-8")

    class Stopped(Encoder):
        def __call__(self, passages):
            seen.append(len(passages))
            yield from super().__call__(passages)
            if len(seen) == 3:  # with this batch's tokens in the file, and its place not noted
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tokenize(corpus(tmp_path), Stopped(byte_tokenizer()))
    tokens = tokenize(corpus(tmp_path), Stopped(byte_tokenizer()))
    assert seen[3] == seen[2]
    assert sum(seen) - seen[2] == 2 * len(texts) + 1
    assert tokens.read(0, -1).tolist() == joined(texts)
    assert (tokens.count, tokens.words) == (len(joined(texts)) - 1, len(" ".join(texts).split()))


def test_each_process_tokenises_its_share_and_all_get_the_rows_of_one(tmp_path):
    data = corpus(tmp_path / "rows.jsonl", json_lines(documents(900)).encode())
    barrier, slots, work = threading.Barrier(3, timeout=60), [None] * 3, [0] * 3

    def read(process):
        def gather(own):
            slots[process] = own[0]
            work[process] += len(own[0][0][0])
            barrier.wait()
            everyones = list(slots)
            barrier.wait()
            return everyones

        steps = TokenStream(data, BYTES, 16, 5000).steps(0, 1, None, Team(process, 3, gather))
        taken = [(rows[0][0].tolist(), position) for rows, position in itertools.islice(steps, 5000)]
        steps.close()
        return taken

    with ThreadPoolExecutor(3) as processes:
        everyones = list(processes.map(read, range(3)))
    assert everyones == [list(zip(*streamed(data, 5000, buffer_tokens=5000), strict=True))] * 3
    assert work == pytest.approx([sum(work) / 3] * 3, rel=0.1)
