"""What the scripts accept, and what they refuse at once."""

import numpy
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import classification
import fmri
import forecasting
import language_modeling
from hf_longconv.models.modeling_butterfly_gpt2 import ButterflyLinear
from hf_longconv.training.command_line import plain_errors
from support.corpora import write_corpus
from support.scripts import TINY_LM, run_script

TINY = {"hidden_size": 8, "num_hidden_layers": 1}


def write_reviews(path, last="text"):
    path.write_text("text,label\n" + "".join(f"text {row},{row % 2}\n" for row in range(20)) + f"{last},1\n")
    return path


def test_a_huge_text_is_refused_unless_texts_are_cut(tmp_path):
    flags = TINY | {"train_file": write_reviews(tmp_path / "rows.csv", "long " * 220_000)}
    with pytest.raises(ValueError, match=r"rows\.csv, row 21: the text 'long long.*1,000,000 bytes.*--max_seq_length"):
        run_script(classification, tmp_path / "out", **flags)
    assert run_script(classification, tmp_path / "out", **flags, max_seq_length=64)["steps"] == 2


def test_whole_numbers_may_be_written_as_floats(tmp_path, capsys):
    flags = {"train_file": write_reviews(tmp_path / "rows.csv"), "num_hidden_layers": "1.0", "hidden_size": "1e1"}
    results = run_script(classification, tmp_path / "out", **flags, max_steps="0.3e1")
    assert (results["steps"], results["settings"]["hidden_size"]) == (3, 10)
    for text in ("2.5", "many", "inf", "1e999999999"):
        with pytest.raises(SystemExit):
            run_script(classification, tmp_path / "out", max_steps=text)
        assert f"--max_steps: '{text}' is not a whole number" in capsys.readouterr().err


def test_a_full_memory_ends_with_advice():
    with pytest.raises(SystemExit, match=r"out of memory\. Lower --per_device"), plain_errors():
        torch.empty(2**60, dtype=torch.uint8)


class NoFloat64(TorchDispatchMode):
    """As Apple's MPS, but for the CPU."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        assert torch.float64 not in [getattr(x, "dtype", None) for x in tree_leaves((arguments, result))], function
        return result


@pytest.mark.parametrize("task", ["classes", "regression", "language", "forecast", "fmri"])
def test_no_script_needs_float64(tmp_path, task):
    numpy.savetxt(tmp_path / "values.csv", numpy.random.default_rng(0).normal(size=(300, 2)), delimiter=",")
    reviews, values = {"train_file": write_reviews(tmp_path / "rows.csv")}, {"train_file": tmp_path / "values.csv"}
    script, flags = {
        "classes": (classification, reviews),
        "regression": (classification, reviews | {"problem_type": "regression"}),
        "language": (language_modeling, TINY_LM | {"data_dir": write_corpus(tmp_path / "corpus")}),
        "forecast": (forecasting, values),
        "fmri": (fmri, values | {"sampling_interval": 2, "run_length": 50}),
    }[task]
    with NoFloat64():
        assert run_script(script, tmp_path / "out", **TINY | flags)["eval_loss"] > 0


def test_a_projection_leaves_its_device_before_it_needs_float64():
    class OnDevice(torch.Tensor):
        def double(self):
            raise TypeError("this device has no float64")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    layer, weight = ButterflyLinear(4, 4, block_size=2, rank=2), torch.randn(4, 4)
    layer.project(weight.as_subclass(OnDevice))
    torch.testing.assert_close(layer(torch.eye(4)), weight.T)
