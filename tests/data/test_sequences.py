import gzip
import io
import random
import tarfile
import textwrap
import wave
import zipfile

import pytest

from hf_longconv.data.corpus.source import open_splits
from hf_longconv.data.sources import CorpusSource
from hf_longconv.data.tables import read_table
from hf_longconv.modalities.dna_files import DnaFiles
from hf_longconv.modalities.text_files import TextFiles
from hf_longconv.tasks.classification.options import Classification, Reading

RNG = random.Random(0)
GENES = ["".join(RNG.choices("ACGT", k=length)) for length in (130, 25, 60)]
PROTEIN = "MKVLAAGIVGLPNVGKSTLFNALTKAEQ"


def blocks(gene):
    return [" ".join(textwrap.wrap(line, 10)) for line in textwrap.wrap(gene.lower(), 60)]


def fasta(name, gene):
    return f">{name} a gene\n{textwrap.fill(gene, 60)}\n"


def fastq(name, gene):
    return f"@{name} a gene\n{textwrap.fill(gene, 60)}\n+\n{textwrap.fill('@' * len(gene), 60)}\n"


def genbank(name, gene):
    top = f"LOCUS       X {len(gene)} bp DNA\nDEFINITION  a\n            gene.\nVERSION     {name}\n"
    features = 'FEATURES    Location\n     CDS    1..9\n            /translation="MKV"\n'
    return top + features + "ORIGIN\n" + "".join(f"{60 * n + 1:9} {x}\n" for n, x in enumerate(blocks(gene))) + "//\n"


def embl(name, gene):
    top = f"ID   {name[:-2]}; SV 1; linear; DNA; {len(gene)} BP.\nXX\nDE   a\nDE   gene\n"
    top += f"SQ   Sequence {len(gene)} BP;\n"
    return top + "".join(f"     {line}   {60 * n + 60}\n" for n, line in enumerate(blocks(gene))) + "//\n"


def written(write, genes=GENES):
    return "".join(write(f"g{number}.1", gene) for number, gene in enumerate(genes))


def corpus_texts(path, edition=2):
    return [
        piece.text for piece in open_splits(CorpusSource(test_file=str(path)), None, edition).corpora["test"].read()
    ]


def labelled(path):
    return [(*x.content, *x.labels) for x in Classification(task="dna").modality().reader.read_labelled(path)]


@pytest.mark.parametrize("write", [fasta, fastq, genbank, embl])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_each_format_is_told_by_its_content_and_resumes_after_any_record(tmp_path, write, encoding):
    (path := tmp_path / "a.TXT.gz").write_bytes(
        gzip.compress(f"{written(write)}\n".replace("\n", "\r\n").encode(encoding))
    )
    rows = list(read_table(path, ["id", "text", "label"]))
    assert [row.values for row in rows] == [[f"g{n}.1", gene, "gene"] for n, gene in enumerate(GENES)]
    for count, row in enumerate(rows, 1):
        assert [later.values[0] for later in read_table(path, ["text"], start=row.end)] == GENES[count:]
    assert corpus_texts(path) == GENES
    examples = DnaFiles(Reading()).read_unlabelled(path)
    assert [(x.record, x.content) for x in examples] == [({"id": f"g{n}.1"}, [x]) for n, x in enumerate(GENES)]


def test_a_run_of_the_first_edition_keeps_its_reading_and_a_quotation_is_no_fasta(tmp_path):
    (tmp_path / "a.txt").write_text(written(fasta))
    (tmp_path / "b.md").write_text("> A quotation\nHello\n")
    assert corpus_texts(tmp_path / "a.txt", edition=1) == [written(fasta)]
    assert corpus_texts(tmp_path / "b.md") == ["> A quotation\nHello\n"]


def silence():
    with wave.open(buffer := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 1, 8000, 0, "NONE", ""))
        sound.writeframes(b"A" * 100)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.fq", written(fastq)[:-9], "line 13: the FASTQ record has 60 bases and 52 qualities"),
        ("a.fq", "@a\nACGT\n@b\nAC\n+\nII\n", "line 1: the FASTQ record has no line that starts with"),
        ("a.gb", written(genbank)[:-9], "truncated"),
        ("a.gb", "LOCUS       X 9 bp DNA\nCONTIG      join(Y:1..9)\n//\n", "no sequence"),
        ("a.fa", fasta("p", PROTEIN), "line 1 is a protein"),
        ("a.txt", "Some words, and no bases.", "is not DNA"),
        ("a.bed", "1\t10\t20\n", "BED file"),
        ("a.tsv", "".join(f"chr1\t{n}\t20\tpeak\n" for n in range(9)), "BED file"),
        ("a.txt", "##fileformat=VCFv4.2\n", "VCF file"),
        ("a.txt", silence(), "is audio"),
        ("a.csv", silence(), "is audio"),
        ("a", "%PDF-1.4\n", "PDF"),
        ("a.dat", bytes(range(1, 128)), "binary data"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_faults_and_other_kinds_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=message):
        list(DnaFiles(Reading()).read_unlabelled(tmp_path / name))


def test_a_corpus_is_not_made_of_audio(tmp_path):
    (tmp_path / "a.wav").write_bytes(silence())
    with pytest.raises(ValueError, match="is audio"):
        corpus_texts(tmp_path / "a.wav")


@pytest.mark.parametrize("form", ["folder", "tar", "zip", "class folders"])
def test_a_file_for_each_class(tmp_path, form):
    files = {
        "a.b.fa.gz": gzip.compress(written(fasta, GENES[:2]).encode()),
        "c.txt": written(fastq, GENES[2:]).encode(),
    }
    files["README.txt"] = b"Two classes."
    if form == "class folders":
        files = {"a.b/1.fa": files["a.b.fa.gz"], "c/1.fq": files["c.txt"]}
    for name, content in files.items():
        (tmp_path / "set" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "set" / name).write_bytes(content)
    with tarfile.open(tmp_path / "set.tgz", "w:gz") as tar, zipfile.ZipFile(tmp_path / "set.zip", "w") as zipped:
        tar.add(tmp_path / "set", "./wrapped/set")
        for name, content in files.items():
            zipped.writestr(name, content)
    path = tmp_path / {"tar": "set.tgz", "zip": "set.zip"}.get(form, "set")
    assert DnaFiles(Reading()).recognises(path)
    assert labelled(path) == list(zip(GENES, ["a.b", "a.b", "c"], strict=True))


def test_held_out_files_are_not_taken_for_classes(tmp_path):
    for name in ("train_a.fa", "train_b.fa", "test_a.fa"):
        (tmp_path / name).write_text(written(fasta))
    with pytest.raises(ValueError, match="both training and held-out"):
        labelled(tmp_path)


@pytest.mark.parametrize(
    ("column", "cells", "is_dna"),
    [
        ("Seq", GENES, True),
        ("text", [gene.lower().replace("t", "u") for gene in GENES], True),
        ("sequence", [PROTEIN], False),
        ("text", ["a cat", "tag", "act"], False),
        ("text", ["What a band, what a day"], False),
        ("pixels", GENES, False),
    ],
)
def test_dna_is_recognised_by_its_letters(tmp_path, column, cells, is_dna):
    (tmp_path / "a.tsv").write_text(f"{column}\tlabel\n" + "".join(f"{cell}\t1\n" for cell in cells))
    assert DnaFiles(Reading()).recognises(tmp_path / "a.tsv") == is_dna


def test_spaces_are_dropped_and_overlapping_kmers_joined(tmp_path):
    gene = GENES[1]
    spellings = [" ".join(gene[n : n + k] for n in range(len(gene) - k + 1)) for k in (1, 3, 6)] + blocks(gene)
    (tmp_path / "a.csv").write_text("sequence,label\n" + "".join(f"{text.upper()},x\n" for text in spellings))
    assert labelled(tmp_path / "a.csv") == [(gene, "x")] * 4


def test_fasttext_labels_are_no_text(tmp_path):
    (path := tmp_path / "a.train").write_text("__label__a one, two\n\n__label__b __label__a\tthree\nfour __label__b\n")
    examples = Classification().modality().reader.read_labelled(path)
    assert [(*x.content, x.labels) for x in examples] == [("one, two", ["a"]), ("three", ["b", "a"]), ("four", ["b"])]
    assert corpus_texts(path) == [x.content[0] for x in TextFiles(Reading()).read_unlabelled(path)]
    assert corpus_texts(path) == ["one, two", "three", "four"]
    path.write_text("__label__a one\ntwo\n")
    with pytest.raises(ValueError, match="line 2 has no label"):
        list(Classification().modality().reader.read_labelled(path))
