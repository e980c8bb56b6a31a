import random

import numpy
import pandas
import pytest
import torch
from transformers import AutoModel, AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer

from hf_longconv import cli
from hf_longconv.data.base_tokens import base_tokenizer, encode_bases
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.tasks.classification.options import Classification
from support import hyenadna
from support.models import tiny_config
from support.scripts import refusal, train

RNG = random.Random(0)
GENES = ["".join(RNG.choices("ACGT", k=RNG.randint(10, 30))) for _ in range(12)]


def other_strand(gene):
    return "".join({"A": "T", "C": "G", "G": "C", "T": "A"}[base] for base in reversed(gene))


def write_fasta(path, genes):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f">g{number}\n{gene}\n" for number, gene in enumerate(genes)))


def run(command):
    assert cli.main(command.split()) == 0


@pytest.fixture(autouse=True)
def _in_a_folder_with_genes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_fasta(tmp_path / "genes.fa", GENES)


def test_the_saved_tokenizer_and_its_quick_stand_in_read_every_spelling():
    base_tokenizer().save_pretrained("saved")
    tokenizer = AutoTokenizer.from_pretrained("saved")
    assert tokenizer.tokenize("Ac g\nUuRyn-") == [*"ACGTTNNN", "[UNK]"]
    texts = ["".join(map(chr, range(33, 127))) + "é", "", "acgu" * 30]
    expected = tokenizer(texts, padding=True, truncation=True, max_length=100)
    assert {name: rows.tolist() for name, rows in encode_bases(texts, 100).items()} == dict(expected)


@pytest.mark.parametrize("kind", ["own", "bytes", "hyenadna"])
def test_training_turns_about_half_of_the_rows_by_the_seed(tmp_path, kind):
    tokenizer = base_tokenizer() if kind == "own" else byte_tokenizer()
    if kind == "hyenadna":  # it pads on the left, and ends a row with [SEP]
        tokenizer = AutoTokenizer.from_pretrained(hyenadna.write_folder(tmp_path / "dna", hyenadna.their_weights()))
    dna, genes = Classification(task="dna", reverse_complement=True).modality(), GENES * 10
    dna.adapt(tokenizer, tiny_config(), {})
    batch, turned = dna.batch(tokenizer, [[gene] for gene in genes]), []
    for _ in range(2):
        torch.manual_seed(0)
        turned.append(dna.augment(batch)["input_ids"])
    other = tokenizer(list(map(other_strand, genes)), padding=True, return_tensors="pt").input_ids
    is_other, is_same = (turned[0] == other).all(1), (turned[0] == batch["input_ids"]).all(1)
    assert torch.equal(*turned)
    assert (is_other ^ is_same).all()
    assert 40 < is_other.sum() < 80


@torch.no_grad()
def logits_by_strand(folder):
    model, tokenizer = AutoModelForSequenceClassification.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)
    strands = (GENES, list(map(other_strand, GENES)))
    return torch.stack([model(**tokenizer(genes, padding=True, return_tensors="pt")).logits for genes in strands])


def test_a_classifier_of_class_files_scores_and_predicts_from_both_strands(tmp_path):
    for split in ("train", "test"):
        write_fasta(tmp_path / "set" / split / "a.fa", GENES[:6])
        write_fasta(tmp_path / "set" / split / "b.fa", GENES[6:])
    flags = {"max_steps": 3, "hidden_size": 8, "num_hidden_layers": 1, "learning_rate": 0.1}
    results = train("classification", tmp_path / "out", data_dir="set", reverse_complement=True, **flags)
    assert len(AutoTokenizer.from_pretrained("out")) == 9  # five bases, padding, the unknown and two marks
    logits = logits_by_strand("out")
    assert not torch.allclose(*logits, atol=1e-3)
    loss = torch.nn.functional.cross_entropy(logits.mean(0), torch.arange(12) // 6)
    assert results["test_loss"] == pytest.approx(loss.item(), abs=1e-5)
    for flag, expected in (("", logits.mean(0)), ("--reverse_complement false", logits[0])):
        run(f"predict out genes.fa --output out.csv {flag}")
        assert list(pandas.read_csv("out.csv").probability) == pytest.approx(expected.softmax(1).amax(1), abs=1e-5)


def test_scoring_refuses_a_pooling_that_the_saved_head_does_not_fit(tmp_path, capsys):
    write_fasta(tmp_path / "set" / "a.fa", GENES[:6])
    write_fasta(tmp_path / "set" / "b.fa", GENES[6:])
    train("classification", tmp_path / "out", data_dir="set", max_steps=1, hidden_size=8, num_hidden_layers=1)
    scoring = "train classification --model_name_or_path out --data_dir set --max_steps 0 --output_dir scores"
    assert "no head for --pooling max" in refusal(capsys, f"{scoring} --pooling max")


@torch.no_grad()
def test_hyenadna_takes_the_flag_and_refuses_proteins(tmp_path, capsys):
    folder = hyenadna.write_folder(tmp_path / "dna", hyenadna.their_weights())
    run("embed dna genes.fa --output out.npy --reverse_complement")
    run("predict dna genes.fa --output out.csv --reverse_complement")
    body, model = AutoModel.from_pretrained(folder), AutoModelForCausalLM.from_pretrained(folder)
    ids = AutoTokenizer.from_pretrained(folder)([GENES[0], other_strand(GENES[0])], return_tensors="pt").input_ids
    numpy.testing.assert_allclose(numpy.load("out.npy")[0], body(ids)[0].mean((0, 1)), atol=1e-5)
    ids = ids.roll(1, 1)  # a text is scored after [SEP]
    expected = -model(ids, labels=ids).loss.item() * len(GENES[0])
    assert pandas.read_csv("out.csv").log_likelihood[0] == pytest.approx(expected, rel=1e-4)

    write_fasta(tmp_path / "p.fa", ["MKVLAAGIVGLPNVGKSTLFNALTKAEQ"] * 2)
    scoring = "train language_modeling --model_name_or_path dna --test_file p.fa --max_steps 0 --output_dir scores"
    for command in ("embed dna p.fa --output p.npy", "predict dna p.fa", scoring):
        assert "is a protein" in refusal(capsys, command)
