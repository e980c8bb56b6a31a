import json
import time
from pathlib import Path

import pytest
import torch
from PIL import Image

import flashbutterfly
from flashbutterfly.operands import Operands
from flashbutterfly.triton import planner
from hf_longconv import cli
from hf_longconv.benchmarking import models, on_cpu, on_gpu
from hf_longconv.commands import bench_gpu
from support import interpreter
from support.processes import run_python
from support.triton import DEVICE, forget_trials, needs_triton

SMALL = ["bench", "--device", "cpu", "--rounds", "1", "--shapes", "2,3,40"]


def test_tables_hold_times_and_errors(capsys):
    assert cli.main([*SMALL, "--dtype", "bfloat16", "--channels_last"]) == 0
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| 2, 3, 40")]
    assert len(rows) == 2
    assert all(1e-4 < float(row[5].split(",")[0]) < 1e-2 and row[2].endswith(" ms") for row in rows)


def test_a_wrong_result_is_reported_in_its_row_and_fails(capsys, monkeypatch):
    right = flashbutterfly.long_conv
    monkeypatch.setattr(flashbutterfly, "long_conv", lambda *operands, **_: 1.01 * right(*operands))
    assert cli.main(SMALL) == 1
    assert "| 2, 3, 40 | ArithmeticError" in capsys.readouterr().out


@pytest.mark.parametrize("shape", ["2,3", "2,0,3", "a,b,c", "1,2,3,4"])
def test_a_bad_shape_is_named(capsys, shape):
    with pytest.raises(SystemExit):
        cli.main([*SMALL, shape])
    assert "is not" in capsys.readouterr().err


def test_only_the_triton_backend_is_tuned(capsys):
    assert cli.main([*SMALL, "--tune"]) == 1
    assert "--tune is for the triton backend" in capsys.readouterr().err


def test_each_row_is_saved_as_it_comes_and_none_starts_after_the_time_limit(tmp_path, monkeypatch, capsys):
    measure, clock, saved = on_cpu._measure, time.monotonic, []

    def measure_for_a_minute(*arguments):
        saved.append(json.loads((tmp_path / "bench.json").read_text())["tables"])
        return measure(*arguments)

    monkeypatch.setattr(on_cpu, "_measure", measure_for_a_minute)
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 60 * len(saved))
    assert cli.main([*SMALL, "2,3,50,7", "2,3,60", "--time_limit", "100", "--output_dir", str(tmp_path)]) == 0
    assert [row["case"] for row in saved[1]["Forward"]] == ["2, 3, 40"]
    figures = json.loads((tmp_path / "bench.json").read_text())
    assert [row["case"] for row in figures["tables"]["Forward"]] == ["2, 3, 40", "2, 3, 50; 7 taps"]
    assert figures["skipped"] == 4
    assert "left 4 of the rows unmeasured" in capsys.readouterr().out


@pytest.fixture
def gpu_report(monkeypatch, capsys, tmp_path):
    """Runs the report for a GPU at a small size. Returns its exit status, and its JSON's tables by title and case."""
    monkeypatch.setattr(bench_gpu, "LENGTHS", [64])
    monkeypatch.setattr(on_gpu, "SHAPES", [(2, 3, 48)])
    monkeypatch.setattr(models, "LANGUAGE_BATCHES", [(1, 16)])
    monkeypatch.setattr(models, "LRA_BATCH", (2, 16))
    monkeypatch.setattr(models, "MLP_INPUT", (1, 4, 16))
    for sizes in (models.LANGUAGE, models.LRA_SIZES):
        monkeypatch.setitem(sizes, "hidden_size", 4)
        monkeypatch.setitem(sizes, "num_hidden_layers", 1)
    forget_trials(monkeypatch)
    monkeypatch.setattr("flashbutterfly.triton.guard._try_out", lambda *_: None)  # it has tests of its own
    if DEVICE == "cpu":
        interpreter.speed_up(monkeypatch)
        monkeypatch.setattr("flashbutterfly.triton.passes.BUSY_PROGRAMS", 16)

    def run(*flags):
        status = cli.main(["bench", "--backend=triton", "--rounds=1", "--calls=1", f"--output_dir={tmp_path}", *flags])
        (path,) = tmp_path.glob("*.json")
        tables, printed = json.loads(path.read_text())["tables"], capsys.readouterr().out
        for block, rows in zip((x for x in printed.split("\n\n") if x.startswith("|")), tables.values(), strict=True):
            assert len({line.count("|") for line in block.splitlines()}) == 1
            assert all(f"| {row['case']} |" in block for row in rows)
        assert Image.open(path.with_suffix(".png")).width == 800
        return status, {title: {row["case"]: row for row in rows} for title, rows in tables.items()}

    return run


@needs_triton
def test_the_report_for_a_gpu_has_the_timings_first(gpu_report):
    status, tables = gpu_report()
    assert status == 0
    assert list(tables) == ["Forward", "Forward and backward", "Training steps and layers", "Every plan"]
    forward, both = (tables[title]["2, 3, 48"] for title in list(tables)[:2])
    assert both["floor_ms"] / forward["floor_ms"] == pytest.approx((11 * 2 + 3) / (4 * 2 + 1), rel=0.1)
    assert forward["gain"] == forward["rival_ms"] / forward["ms"]
    assert all(word in "".join(tables["Training steps and layers"]) for word in ("SDPA", "Butterfly", "Language"))
    assert len(tables["Every plan"]) == 6
    assert "2 agree" in tables["Every plan"]["float16, channels-last"]["result"]


@needs_triton
def test_a_wrong_plan_is_named_and_the_rest_still_run(gpu_report, monkeypatch):
    right = flashbutterfly.long_conv

    def wrong_for_four_taps(u, k, backend, **gates):
        return right(u, k, **gates) * (1.01 if backend != "torch" and k.shape[1] == 4 else 1)

    monkeypatch.setattr(flashbutterfly, "long_conv", wrong_for_four_taps)
    monkeypatch.setattr(models, "table", lambda options: on_gpu.tables(options, 1.0)[0]._replace(title="No models"))
    status, tables = gpu_report("--dtype", "float32")
    assert status == 1
    assert ["1 of 2 plans failed: length 64 with 4 taps" in x["failure"] for x in tables["Every plan"].values()] == [
        1,
        1,
    ]


@needs_triton
def test_float32_passes_where_tf32_is_allowed(gpu_report, monkeypatch):
    monkeypatch.setattr(on_gpu, "_MOST_FOR_A_RIVAL", 200)  # and the rival's channels may come in groups
    torch.set_float32_matmul_precision("high")
    try:
        status, tables = gpu_report("--dtype", "float32", "--shapes", "2,3,48")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (status, list(tables)) == (0, ["Forward", "Forward and backward"])
    assert 1e-5 < tables["Forward"]["2, 3, 48"]["error"] < 1e-2


@needs_triton
def test_tuning_says_where_the_rule_is_wrong_and_survives_a_plan_that_fails(gpu_report, monkeypatch):
    from flashbutterfly.triton import guard

    def launch_unless_two_warps(kernel, programs, arguments):
        if "tile" in arguments and kernel.__name__ != "restage" and arguments["num_warps"] == 2:
            raise RuntimeError("out of shared memory")
        return launch(kernel, programs, arguments)

    launch, times = guard.launch_now, iter([[5, 6, 4], [5, 4], [5, 5, 6], [5, 4.9]])
    monkeypatch.setattr(guard, "launch_now", launch_unless_two_warps)
    monkeypatch.setattr("hf_longconv.benchmarking.tuning.milliseconds", lambda *_: next(times))
    status, tables = gpu_report("--tune", "--shapes", "2,1,48", "--dtype", "float16")
    forward, backward = (rows["2, 1, 48"] for rows in tables.values())
    assert (status, forward["verdict"], backward["verdict"]) == (0, "**wrong**, by 1.25×", "right")
    assert (forward["rule"], forward["best"]) == ("one pass; tile 16 × 16, warps 1, resident; shares 2", "shares 1")
    assert "out of shared memory" in forward["failures"]["tile 16 × 16, warps 2, resident"]


@needs_triton
def test_the_checked_plans_have_every_method():
    plans = []
    for *shape, taps in bench_gpu.each_plan(torch.bfloat16, False, 90):
        u = torch.empty(shape, dtype=torch.bfloat16, device="meta")
        plans.append(planner.choose(Operands(u, u.new_empty(shape[1], taps), *[None] * 4), False, 90))
    transforms = [plan for plan in plans if isinstance(plan, planner.Plan)]
    assert len(plans) == len(transforms) + 1
    assert {plan.size for plan in transforms if plan.margins} == {1024, 2048, 4096}
    assert {plan.size for plan in transforms if not plan.margins} == {2**bits for bits in range(8, 25)}


@pytest.mark.costly
@needs_triton
def test_bench_and_the_gpu_tests_need_neither_datasets_nor_the_audio_libraries(tmp_path):
    script = """
        import sys, pytest
        sys.modules.update(dict.fromkeys(["datasets", "evaluate", "soundfile", "soxr", "python_calamine"]))
        import hf_longconv.benchmarking.models, hf_longconv.commands.bench
        sys.exit(pytest.main([sys.argv[1], "-m", "gpu", "--interpreted", "-k", "too_old or handed_over", "-q"]))
    """
    assert "5 passed" in run_python(script, Path(__file__).parents[1])
