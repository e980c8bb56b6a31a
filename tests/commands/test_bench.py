import argparse

import pytest
import torch

import flashbutterfly
from hf_longconv import cli
from hf_longconv.commands import bench, bench_gpu
from support.triton import DEVICE, needs_triton

SMALL = ["bench", "--device", "cpu", "--rounds", "1", "--shapes", "2,3,40"]


def test_tables_hold_times_and_errors(capsys):
    assert cli.main([*SMALL, "--dtype", "bfloat16", "--channels_last"]) == 0
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| 2, 3, 40")]
    assert len(rows) == 2
    assert all(1e-4 < float(row[5].split(",")[0]) < 1e-2 and row[2].endswith(" ms") for row in rows)


def test_a_wrong_result_is_reported_in_its_row_and_fails(capsys, monkeypatch):
    right = flashbutterfly.long_conv
    monkeypatch.setattr(flashbutterfly, "long_conv", lambda *operands, backend: 1.01 * right(*operands))
    assert cli.main(SMALL) == 1
    assert "| 2, 3, 40 | ArithmeticError" in capsys.readouterr().out


@pytest.mark.parametrize("shape", ["2,3", "2,0,3", "a,b,c"])
def test_a_bad_shape_is_named(capsys, shape):
    with pytest.raises(SystemExit):
        cli.main([*SMALL, shape])
    assert "is not" in capsys.readouterr().err


@pytest.fixture
def gpu_report(monkeypatch, capsys):
    """Runs the report for a GPU at a small size. Returns the number of failed rows, and the rows by name."""
    monkeypatch.setattr(bench_gpu, "LENGTHS", [64])
    monkeypatch.setattr(bench_gpu, "MODEL_BATCHES", [(2, 16)])
    monkeypatch.setitem(bench_gpu.MODEL, "hidden_size", 8)
    monkeypatch.setitem(bench._DEFAULTS[DEVICE], "shapes", [(2, 3, 40)])

    def run(*flags):
        bench.add_arguments(parser := argparse.ArgumentParser())
        failed = bench_gpu.report(parser.parse_args(["--rounds", "1", *flags]))
        header, rule, *rows = (line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines() if "|" in line)
        assert all(len(row) == len(header) == len(rule) for row in rows)
        return failed, {name.strip(): " ".join(cells) for name, *cells in rows}

    return run


@needs_triton
def test_the_report_for_a_gpu_is_one_table(gpu_report):
    failed, rows = gpu_report()
    assert not failed
    kinds = [name.partition(":")[0] for name in rows]
    assert kinds == [*["Every plan"] * 6, "Forward", "Forward and backward", "Training step"]
    assert "2 agree" in rows["Every plan: float16, channels-last"]
    assert rows["Training step: 2, 8, 16"].count(" ms") == 2
    assert list(gpu_report("--shapes", "1,2,8")[1]) == ["Forward: 1, 2, 8", "Forward and backward: 1, 2, 8"]


@needs_triton
def test_a_wrong_plan_is_named_and_the_rest_still_run(gpu_report, monkeypatch):
    def wrong_for_four_taps(u, k, backend, **gates):
        return flashbutterfly.long_conv(u, k, **gates) * (1.01 if backend != "torch" and k.shape[1] == 4 else 1)

    monkeypatch.setattr(bench_gpu, "long_conv", wrong_for_four_taps)
    failed, rows = gpu_report("--dtype", "float32")
    assert (failed, len(rows)) == (2, 5)
    assert "1 of 2 plans failed: length 64 with 4 taps" in rows["Every plan: float32, contiguous"]


def test_the_checked_plans_have_every_method():
    from flashbutterfly.operands import Operands
    from flashbutterfly.triton import planner

    plans = []
    for shape, taps in bench_gpu.each_plan(torch.bfloat16, False, 90):
        u = torch.empty(shape, dtype=torch.bfloat16, device="meta")
        plans.append(planner.choose(Operands(u, u.new_empty(shape[1], taps), *[None] * 4), False, 90))
    transforms = [plan for plan in plans if isinstance(plan, planner.Plan)]
    assert len(plans) == len(transforms) + 1
    assert {plan.size for plan in transforms if plan.margins} == {1024, 2048, 4096}
    assert {plan.size for plan in transforms if not plan.margins} == {2**bits for bits in range(8, 25)}
