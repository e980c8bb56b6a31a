import pytest
import torch
from torch.nn import functional
from transformers import GPT2LMHeadModel

from hf_longconv import cli
from hf_longconv.convert import from_gpt2
from hf_longconv.data.byte_level import byte_tokenizer
from hf_longconv.tasks.language.teacher import Teacher
from hf_longconv.training.learner import Learner
from support.corpora import write_corpus
from support.gpt2 import tiny_gpt2
from support.numerics import relative_error
from support.scripts import as_flags, losses, refusal, train, weights


def saved(folder, model, *more_tokens):
    model.save_pretrained(folder)
    (tokenizer := byte_tokenizer()).add_tokens(list(more_tokens))
    tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture
def dense():
    return tiny_gpt2(GPT2LMHeadModel, vocab_size=257)


@pytest.fixture
def flags(tmp_path, dense):
    student = saved(tmp_path / "student", from_gpt2(dense, butterfly_block_size=8, butterfly_rank=1))
    models = {"model_name_or_path": student, "teacher_name_or_path": saved(tmp_path / "teacher", dense)}
    return models | {"recipe": "distil_gpt2", "data_dir": write_corpus(tmp_path / "corpus"), "block_size": 16}


@pytest.mark.parametrize("weight", [0.3, 1])
def test_the_loss_mixes_two_cross_entropies_over_the_real_tokens(tmp_path, dense, weight, monkeypatch):
    monkeypatch.setattr("hf_longconv.tasks.language.teacher._LOGITS_A_CHUNK", 1000)
    student, (inputs, targets) = tiny_gpt2(vocab_size=264), torch.randint(257, (2, 2, 7))
    ours = Teacher(str(saved(tmp_path, dense)), byte_tokenizer(), 7, weight).loss(student, inputs, targets)
    logits, wanted = student(inputs).logits[..., :257].double().mT, dense(inputs).logits.double().softmax(2).mT
    exact = weight * functional.cross_entropy(logits, wanted) + (1 - weight) * functional.cross_entropy(logits, targets)
    assert ours.item() == pytest.approx(exact.item(), rel=1e-5)
    gradients = (torch.autograd.grad(3 * loss, student.lm_head.weight)[0] for loss in (ours, exact))
    assert relative_error(*gradients) < 1e-5


def test_a_converted_model_comes_nearer_to_its_teacher_in_a_run_that_resumes(tmp_path, dense, flags, monkeypatch):
    flags |= {"max_steps": 40, "save_steps": 20, "teacher_weight": 1, "butterfly_learning_rate": 0.02}
    results, step = train("language_modeling", tmp_path / "whole", **flags), Learner.step
    assert losses(results, "butterfly_learning_rate")[0] == pytest.approx(50 * losses(results, "learning_rate")[0])
    assert results["teacher_name_or_path"] == str(flags["teacher_name_or_path"])
    model, rows = type(from_gpt2(dense)), torch.tensor([list(b"the long kernel ")])
    before, after = (
        model.from_pretrained(x)(rows).logits.log_softmax(2) for x in (tmp_path / "student", tmp_path / "whole")
    )
    gaps = [functional.kl_div(x, dense(rows).logits.softmax(2), reduction="sum") for x in (before, after)]
    assert gaps[1] < 0.7 * gaps[0]

    def step_or_stop(*arguments):
        if (tmp_path / "cut" / "checkpoint-20").exists():
            raise KeyboardInterrupt
        return step(*arguments)

    monkeypatch.setattr(Learner, "step", step_or_stop)
    assert (
        cli.main(["train", "language_modeling", *as_flags(flags), "--use_cpu", f"--output_dir={tmp_path}/cut"]) == 130
    )
    monkeypatch.undo()
    train("language_modeling", tmp_path / "cut", **flags)
    torch.testing.assert_close(weights(tmp_path / "cut"), weights(tmp_path / "whole"), rtol=0, atol=0)


def test_a_given_learning_rate_reaches_the_butterfly_factors_too(tmp_path, flags):
    results = train("language_modeling", tmp_path / "out", **flags, max_steps=1, learning_rate=1e-5)
    assert losses(results, "learning_rate")
    assert not losses(results, "butterfly_learning_rate")


def test_a_teacher_that_cannot_teach_is_refused(tmp_path, flags, capsys):
    def message(**changes):
        given = {name: value for name, value in (flags | changes).items() if value is not None}
        return refusal(capsys, " ".join(["train language_modeling", *as_flags(given), f"--output_dir={tmp_path}/out"]))

    other = saved(tmp_path / "other", tiny_gpt2(GPT2LMHeadModel, vocab_size=258), "kernel")
    short = saved(tmp_path / "short", tiny_gpt2(GPT2LMHeadModel, vocab_size=257, n_positions=8))
    tiny_gpt2(GPT2LMHeadModel, vocab_size=300).save_pretrained(tmp_path / "bare")
    assert "has no tokenizer" in message(teacher_name_or_path=tmp_path / "bare")
    assert "has another vocabulary" in message(teacher_name_or_path=other)
    assert "the teacher has only 8 positions" in message(teacher_name_or_path=short)
    assert "without --teacher_name_or_path" in message(teacher_name_or_path=None, teacher_weight=1)
    assert "at most 1" in message(teacher_weight=2)
