"""Between two lines of the log, the loop does not wait for the device."""

import json
import logging
from pathlib import Path

import numpy
import pytest
import soundfile
from PIL import Image

import language_modeling
from support import interpreter
from support.corpora import write_corpus
from support.processes import run_python
from support.scripts import TINY_LM, losses, run_script, write_reviews, write_series
from support.triton import forget_trials, needs_interpreter, needs_triton

ON_THE_STAND_IN = """
    import json, sys
    sys.path.append(sys.argv[1])
    import torch
    from accelerate import Accelerator
    from accelerate.state import AcceleratorState
    from support.stand_in_device import DEVICE, waits
    from hf_longconv import cli
    from hf_longconv.training.learner import Learner

    Accelerator.device = DEVICE
    torch.__future__.set_swap_module_params_on_conversion(True)
    step, outcomes, found = Learner.step, Learner.outcomes, {}

    def note_step(*arguments):
        counts.append(len(waits))
        step(*arguments)

    def stop_at_the_log(*arguments):
        found[name] = {"steps": len(counts), "waits": waits[counts[1] :]}
        found[name] |= {"outcomes": outcomes(*arguments), "waits_at_the_log": len(waits) - counts[1]}
        raise KeyboardInterrupt

    Learner.step, Learner.outcomes = note_step, stop_at_the_log
    for name, command in json.loads(sys.argv[2]).items():
        AcceleratorState._reset_state(reset_partial_state=True)
        counts = []
        assert cli.main(command) == 130, name
    print(json.dumps(found))
"""


def test_no_task_waits_for_the_device_between_two_lines_of_the_log(tmp_path):
    rng = numpy.random.default_rng(0)
    (tmp_path / "pairs.csv").write_text("a,b,label\n" + "".join(f"{'a ' * n},b {n},{n % 2}\n" for n in range(1, 30)))
    (tmp_path / "dna.fa").write_text("".join(f">{n} {'ab'[n % 2]}\n{'ACGT' * (9 + n)}\n" for n in range(30)))
    for number in range(20):
        for kind in ("signals", "images", "runs"):
            (tmp_path / kind / "ab"[number % 2]).mkdir(parents=True, exist_ok=True)
        name = f"{'ab'[number % 2]}/{number}"
        soundfile.write(tmp_path / "signals" / f"{name}.wav", rng.normal(size=60 + 7 * number) / 9, 8000)
        numpy.savetxt(tmp_path / "runs" / f"{name}.csv", rng.normal(size=(20 + number, 3)), delimiter=",")
        Image.fromarray(rng.integers(0, 255, (4, 4), numpy.uint8)).save(tmp_path / "images" / f"{name}.png")
    reviews = f"classification --train_file {write_reviews(tmp_path / 'reviews.csv', 40)}"
    language = f"language_modeling --data_dir {write_corpus(tmp_path / 'corpus')} --block_size 16"
    attention = "--attention_layers 0 --num_attention_heads 1"
    commands = {
        "language": f"{language} --tokenizer_name bytes --gradient_accumulation_steps 2 {attention}",
        "texts": f"{reviews} --token_dropout 0.2 --class_weights balanced",
        "attention": f"{reviews} --block_type gated {attention}",
        "pairs": f"classification --train_file {tmp_path / 'pairs.csv'} --text_column_name a --text_pair_column_name b",
        "dna": f"classification --train_file {tmp_path / 'dna.fa'}",
        "signals": f"classification --train_file {tmp_path / 'signals'} --frame_size 4 --random_crop 0.2",
        "images": f"classification --train_file {tmp_path / 'images'} --task image",
        "forecast": f"forecasting --train_file {write_series(tmp_path / 'series.csv', 300, 2)} --prediction_length 4",
        "tagging": f"tagging --train_file {tmp_path / 'series.csv'} --label_column_name s1",
        "fmri": f"fmri --train_file {tmp_path / 'runs'} --sampling_interval 2",
    }
    shared = "--hidden_size 8 --num_hidden_layers 2 --max_steps 4 --logging_steps 4 --eval_steps 4 --use_cpu"
    commands = {name: f"train {x} {shared} --output_dir {tmp_path / name}-out".split() for name, x in commands.items()}
    printed = run_python(ON_THE_STAND_IN, Path(__file__).parents[1], json.dumps(commands))
    found = json.loads(printed.splitlines()[-1])
    assert {name: (x["steps"], x["waits"]) for name, x in found.items()} == dict.fromkeys(commands, (4, []))
    assert all(x["waits_at_the_log"] and numpy.isfinite(x["outcomes"]).all() for x in found.values())


@needs_triton
@needs_interpreter
def test_training_on_triton_says_what_it_compiles_and_follows_torch(tmp_path, monkeypatch, capsys):
    interpreter.speed_up(monkeypatch)
    forget_trials(monkeypatch)
    flags = TINY_LM | {"data_dir": write_corpus(tmp_path / "corpus"), "block_type": "gated", "hidden_size": 2}
    flags |= {"num_hidden_layers": 1, "global_batch_size": 2, "logging_steps": 1, "max_steps": 3}
    monkeypatch.setattr(
        "hf_longconv.training.loop.Loop._evaluate",
        lambda *_: dict.fromkeys(("loss", "perplexity", "word_perplexity", "bits_per_byte"), 1.0),
    )
    ours, theirs = (run_script(language_modeling, tmp_path / x, **flags, conv_backend=x) for x in ("triton", "torch"))
    assert losses(ours) == pytest.approx(losses(theirs), rel=1e-5)
    before, _, after = capsys.readouterr().out.partition("Step 1/3")
    assert "Compiling and checking GPU kernel 1: `join_taps`" in before
    assert "`differentiate`" in before
    assert "Compiling" not in after
    assert not logging.getLogger("flashbutterfly").handlers
