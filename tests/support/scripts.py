import json
import random

import numpy
import pandas
from accelerate.state import AcceleratorState
from safetensors.torch import load_file

from hf_longconv import cli
from hf_longconv.tasks.classification.options import Classification
from hf_longconv.tasks.classification.splits import load_splits

TINY_LM = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "block_size": 16}
TINY_LM |= {"tokenizer_name": "bytes", "global_batch_size": 5, "per_device_train_batch_size": 2}


def as_flags(flags):
    return [f"--{name}={value}" for name, value in flags.items()]


def run_script(script, folder, **flags):
    AcceleratorState._reset_state(reset_partial_state=True)
    script.main(as_flags({"output_dir": folder, "use_cpu": True, "max_steps": 2} | flags))
    return results(folder)


def train(task, folder, /, **flags):
    """By the command, and so with its default recipe."""
    AcceleratorState._reset_state(reset_partial_state=True)
    assert cli.main(["train", task, *as_flags({"output_dir": folder, "use_cpu": True} | flags)]) == 0
    return results(folder)


def write_reviews(path, count):
    """One word among others gives the label. Two in three are good."""
    rng, lines = random.Random(0), ["text,label"]
    for number in range(count):
        label, word = ("bad", "dull") if number % 3 == 0 else ("good", "fine")
        words = [
            word,
            *rng.choices(["the", "a", "film", "plot", "was", "is", "and", "of", "cast", "scene"], k=rng.randint(1, 12)),
        ]
        lines.append(f"{' '.join(rng.sample(words, len(words)))},{label}")
    path.write_text("\n".join(lines) + "\n")
    return path


def results(folder):
    return json.loads((folder / "results.json").read_text())


def weights(folder):
    return load_file(folder / "model.safetensors")


def losses(results, name="loss"):
    return [entry[name] for entry in results["history"] if name in entry]


def refusal(capsys, command):
    """The message with which a command fails."""
    AcceleratorState._reset_state(reset_partial_state=True)
    capsys.readouterr()
    assert cli.main(command.split()) == 1
    return capsys.readouterr().err.partition(": error: ")[2]


def write_series(path, steps, count, flat=None, unit=1):
    """Hourly noise with a few gaps, and then a series that stays at `flat`."""
    rng = numpy.random.default_rng(0)
    values = numpy.where(rng.random((steps, count)) < 0.1, numpy.nan, rng.normal(size=(steps, count)).round(3))
    table = pandas.DataFrame(values, pandas.date_range("2000", periods=steps, freq="h", name="date")).add_prefix("s")
    (unit * (table if flat is None else table.assign(flat=flat))).to_csv(path)
    return path


def splits_of(task="text", **flags):
    return load_splits(Classification(task=task, **flags).modality())
