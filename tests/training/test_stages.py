"""Curricula, and the flags that their stages use."""

import shutil

import pytest
import torch
import yaml
from transformers import AutoModelForSequenceClassification

from hf_longconv import LongConvConfig, LongConvForSequenceClassification
from hf_longconv.modalities.stretching import stretch, stretched_model
from hf_longconv.tasks.classification.options import Classification
from hf_longconv.training.learner import Learner
from hf_longconv.training.recipes import FINE_TUNING
from support.corpora import write_corpus
from support.lra import generate
from support.scripts import TINY_LM, refusal, results, train, weights, write_reviews

TINY = {"hidden_size": 8, "num_hidden_layers": 1, "kernel_length": 8, "hidden_dropout": 0.1, "max_steps": 2}
STAGES = [{"max_seq_length": 4, "max_steps": 3, "learning_rate": 0.02}, {"max_seq_length": 8}]

pytestmark = pytest.mark.filterwarnings("ignore:.*(are cut to|too few to judge)")


def write_recipe(path, fields, stages):
    path.write_text(yaml.safe_dump(fields | {"earlier_stages": stages}))
    return path


@pytest.fixture
def files(tmp_path):
    return {"train_file": write_reviews(tmp_path / "a.csv", 30), "test_file": write_reviews(tmp_path / "b.csv", 9)}


def test_a_curriculum_is_its_stages_run_by_hand_and_resumes_anywhere(tmp_path, files, monkeypatch):
    source, plain = {}, tmp_path / "plain.yaml"
    plain.write_text(yaml.safe_dump(TINY))
    for number, changes in enumerate([STAGES[0], STAGES[0] | STAGES[1], {"uncut": True}]):
        train("classification", tmp_path / str(number), recipe=plain, **files, **changes, **source)
        source = {"model_name_or_path": tmp_path / str(number)}

    # As a built-in recipe, which changes once the run has begun.
    recipe = write_recipe(tmp_path / "ours.yaml", TINY, STAGES)
    monkeypatch.setattr("hf_longconv.training.recipes.built_in", lambda task: {"ours": recipe})
    taken, step, flags = [], Learner.step, files | {"recipe": "ours", "save_steps": 1}

    def step_or_fail(*arguments):
        taken.append(None)
        if len(taken) in (2, 5, 10):  # within the first stage, between two, and within the last
            raise ValueError("stopped")
        return step(*arguments)

    monkeypatch.setattr(Learner, "step", step_or_fail)
    for number in range(3):
        with pytest.raises(AssertionError):
            train("classification", tmp_path / f"out{number}", **flags)
        shutil.move(tmp_path / f"out{number}", tmp_path / f"out{number + 1}")
        write_recipe(recipe, TINY, [{"max_steps": 1}])
    run = train("classification", tmp_path / "out3", **flags)
    assert len(taken) == 3 + 3 + 2 + 3
    torch.testing.assert_close(weights(tmp_path / "out3"), weights(tmp_path / "2"), atol=0, rtol=0)
    assert "test_accuracy" in run.keys() - results(tmp_path / "out3" / "stage-2").keys()
    assert "after a curriculum of 2 earlier stages" in (tmp_path / "out3" / "README.md").read_text()


def test_a_flag_holds_in_every_stage_and_scoring_skips_them(tmp_path):
    recipe = write_recipe(tmp_path / "r.yaml", TINY_LM | {"max_steps": 5}, [{"block_size": 4, "max_steps": 7}])
    flags = {"recipe": recipe, "data_dir": write_corpus(tmp_path / "corpus")}
    run = train("language_modeling", tmp_path / "out", **flags, max_steps=1)
    assert run["steps"] == results(tmp_path / "out" / "stage-1")["steps"] == 1
    again = train("language_modeling", tmp_path / "score", **flags, max_steps=0, model_name_or_path=tmp_path / "out")
    assert again["eval_loss"] == pytest.approx(run["eval_loss"])
    assert not (tmp_path / "score" / "stage-1").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("earlier_stages: 3", "must be a list"),
        ("earlier_stages: [3]", "stage 1 of"),
        ("earlier_stages: [{}, {seed: 1, seed: 2}]", "sets `seed` twice"),
        ("earlier_stages: [{earlier_stages: [{seed: 1}]}]", "no nesting"),
        ("earlier_stages: [{}, {learning_rat: 1}]", "Did you mean `learning_rate`"),
        ("earlier_stages: [{max_steps: 0}]", "stage 1 has no steps"),
        ("earlier_stages: [{}, {warmup_ratio: 2}]", "in stage 2, --warmup_ratio"),
        ("earlier_stages: [{}]", "loss.png exists"),
    ],
)
def test_a_fault_shows_before_the_first_stage_trains(tmp_path, files, capsys, text, message):
    (tmp_path / "r.yaml").write_text(text)
    (tmp_path / "out").mkdir()
    if "exists" in message:
        (tmp_path / "out" / "loss.png").touch()
    flags = f"--recipe {tmp_path}/r.yaml --train_file {files['train_file']} --output_dir {tmp_path}/out"
    assert message in refusal(capsys, f"train classification {flags}")
    assert not list(tmp_path.glob("out/stage-*/checkpoint-*"))


def test_a_later_stages_missing_folder_shows_at_once(tmp_path, capsys):
    generate("pathfinder", tmp_path, dashes=4)
    recipe = write_recipe(tmp_path / "r.yaml", {"task": "pathfinder", "image_size": 32}, [{"dashes": [4]}])
    flags = f"--recipe {recipe} --data_dir {tmp_path} --output_dir {tmp_path}/out"
    assert "curv_contour_length_14" in refusal(capsys, f"train classification {flags}")
    assert not (tmp_path / "out" / "stage-1").exists()


def test_a_stage_overrides_the_recipe_as_flags_do(tmp_path, files):
    stage = {"num_train_epochs": 1, "gradient_accumulation_steps": 3, "per_device_train_batch_size": 3}
    recipe = write_recipe(tmp_path / "r.yaml", TINY | {"global_batch_size": 2}, [stage])
    train("classification", tmp_path / "out", recipe=recipe, **files)
    assert results(tmp_path / "out" / "stage-1")["steps"] == 3  # 27 rows, 9 a step


def test_only_a_real_first_stage_claims_the_folder_above_it(tmp_path, files, capsys):
    train("classification", tmp_path / "whole", recipe=write_recipe(tmp_path / "r.yaml", TINY, [{}]), **files)
    shutil.copytree(tmp_path / "whole" / "stage-1", tmp_path / "stopped" / "stage-1")
    flags = f"--train_file {files['train_file']} --output_dir {tmp_path}/stopped"
    assert "holds a stopped curriculum" in refusal(capsys, f"train classification {flags}")
    train("classification", folder := tmp_path / "mine" / "stage-1", **files, max_steps=1)
    run = train("classification", folder.parent, **files, max_steps=1, model_name_or_path=folder)
    assert run["settings"]["learning_rate"] == FINE_TUNING["learning_rate"]


def test_a_run_stops_at_its_score_and_goes_on_for_a_higher_one(tmp_path, files):
    flags = files | TINY | {"max_steps": 6, "eval_steps": 2}
    steps = [train("classification", tmp_path / "out", **flags, stop_at_score=goal)["steps"] for goal in (0, 0, 1.1)]
    assert steps == [2, 2, 6]


def test_listops_is_compared_with_guessing_from_the_first_operator(tmp_path):
    rows = {
        "train": "MAX 9,MAX 9,MAX 1,MIN 0,MIN 0,MIN 1,MIN 9",
        "val": "MIN 0",
        "test": "MAX 9,MIN 0,MIN 1,SM 9,MAX 0",
    }
    for split, cells in rows.items():
        lines = (f"[{cell} ]\t{cell[-1]}\n" for cell in cells.split(","))
        (tmp_path / f"basic_{split}.tsv").write_text("Source\tTarget\n" + "".join(lines))
    run = train("classification", tmp_path / "out", task="listops", data_dir=tmp_path, **TINY)
    assert (run["test_first_operator_accuracy"], run["test_majority_accuracy"]) == (0.6, 0.4)


@pytest.mark.parametrize("side", ["left", "right"])
def test_random_windows_are_whole_and_reach_every_place(side):
    ids = torch.tensor([[1, 2, 3, 4, 5, 6], [1, 2, 3, 4, 0, 0], [1, 2, 0, 0, 0, 0]])
    ids = torch.stack([row.roll(int((row == 0).sum()) * (side == "left")) for row in ids]).repeat(60, 1)
    batch = {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": torch.arange(180)}
    cut = Classification(random_window=3).modality().augment(batch)
    assert cut["labels"] is batch["labels"]
    windows = [
        tuple(row[mask == 1].tolist()) for row, mask in zip(cut["input_ids"], cut["attention_mask"], strict=True)
    ]
    triples = [(start, start + 1, start + 2) for start in range(1, 5)]
    assert [set(windows[row::3]) for row in range(3)] == [set(triples), set(triples[:2]), {(1, 2)}]


@pytest.mark.parametrize(("name", "shape"), [("input_values", (-1, 9, 1)), ("pixel_values", (-1, 1, 3, 3))])
def test_random_flips_give_the_eight_symmetries_of_a_square(name, shape):
    torch.manual_seed(0)
    image, options = torch.arange(9.0).view(3, 3), Classification(task="pathfinder", image_size=3, random_flips=True)
    flipped = options.modality().augment({name: image.repeat(200, 1).view(shape)})[name]
    assert flipped.shape == (200, *shape[1:])
    expected = {tuple(x.rot90(turns).flatten().tolist()) for x in (image, image.T) for turns in range(4)}
    assert set(map(tuple, flipped.flatten(1).tolist())) == expected


@pytest.mark.parametrize("fields", [{"smooth_width": 1}, {"butterfly_block_size": 4}])
def test_kernels_that_stretching_would_change_are_refused(fields):
    config = LongConvConfig(block_type="s4", hidden_size=4, num_hidden_layers=1, input_size=1, squash=0, **fields)
    with pytest.raises(ValueError, match="cannot stretch"):
        stretched_model(LongConvForSequenceClassification(config), 8, 16, {})


@pytest.mark.parametrize("ratio", [1, 3])
@pytest.mark.parametrize("form", ["direct", "recursive"])
def test_a_stretched_convolution_does_to_a_blown_up_image_what_it_did_to_the_small_one(ratio, form):
    fields = {"hidden_size": 4, "num_hidden_layers": 1, "input_size": 1, "block_type": "s4", "bidirectional": True}
    model = LongConvForSequenceClassification(LongConvConfig(**fields, kernel_length=20, kernel_form=form, squash=0.01))
    stretched = stretched_model(model, 8, 8 * ratio, {"squash": 0.02, "kernel_length": 30 * ratio**2})
    small = torch.randn(2, 8, 8, 4)
    large = small.repeat_interleave(ratio, 1).repeat_interleave(ratio, 2)
    small, large = (
        x.eval().model.layers[0].mixer.convs[0](image.flatten(1, 2)).view_as(image)
        for x, image in ((model, small), (stretched, large))
    )
    # A tap of the small kernel that wraps around a row wraps by another distance in the large image, so compare the
    # one column whose taps all stay within their rows.
    torch.testing.assert_close(large[:, ratio // 2 :: ratio, 3 * ratio + ratio // 2], small[:, :, 3], atol=1e-4, rtol=0)


@pytest.mark.parametrize("new_side", [4, 11, 16])
def test_a_stretched_kernel_keeps_its_sum(new_side):
    kernels = list(torch.randn(2, 3, 30))
    torch.testing.assert_close(sum(stretch(kernels, 8, new_side, 200)).sum(1), sum(kernels).sum(1))


def test_a_stage_stretches_the_kernels_of_the_one_before(tmp_path, capsys):
    generate("pathfinder", tmp_path, dashes=4, examples=20)
    fields = {"task": "pathfinder", "dashes": [4], "image_size": 32, "stretch_kernels": True, "data_dir": str(tmp_path)}
    fields |= {"hidden_size": 8, "num_hidden_layers": 1, "max_steps": 1, "kernel_learning_rate": 0, "squash": 0}
    first = {"image_size": 16, "drawn_size": 32, "stretch_kernels": False, "kernel_length": 20, "kernel_form": "decay"}
    run = train("classification", tmp_path / "out", recipe=write_recipe(tmp_path / "r.yaml", fields, [first]))
    assert "test_dot_distance_accuracy" in run
    before, after = (
        AutoModelForSequenceClassification.from_pretrained(folder).model.layers[0].mixer.convs[0].kernels()
        for folder in (tmp_path / "out" / "stage-1", tmp_path / "out")
    )
    torch.testing.assert_close(after, stretch(before, 16, 32, 80))
    write_recipe(tmp_path / "r.yaml", fields, [])
    assert "needs a saved model" in refusal(
        capsys, f"train classification --recipe {tmp_path}/r.yaml --output_dir {tmp_path}/x"
    )
