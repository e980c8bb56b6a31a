"""Two real CPU processes, against one."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import torch
import yaml
from transformers import AutoModelForCausalLM

import classification
import forecasting
import language_modeling
from support.corpora import write_corpus
from support.scripts import TINY_LM, as_flags, losses, results, run_script, weights

EXAMPLES = Path(language_modeling.__file__).parent
# Three rows in batches of one leave the second process a pass with nothing to do.
UNEVEN = {"global_batch_size": 3, "per_device_train_batch_size": 1, "logging_steps": 1, "max_grad_norm": 0.5}
UNEVEN |= {"learning_rate": 0.02, "kernel_learning_rate": 0.002, "mixed_precision": "no"}


def launch(config, script, folder, flags):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "accelerate.commands.launch", f"--config_file={EXAMPLES / 'launch' / config}.yaml"]
    command += ["--num_processes=2", f"--main_process_port={port}", script, *as_flags(flags | {"output_dir": folder})]
    return subprocess.Popen([*command, "--use_cpu"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(launcher):
    printed = launcher.communicate(timeout=300)[0]
    assert launcher.returncode == 0, printed
    return printed


def assert_same_run(actual, expected):
    for name in ("loss", "grad_norm", "eval_loss", "kernel_learning_rate"):
        assert losses(results(actual), name) == pytest.approx(losses(results(expected), name), rel=1e-3)
    assert results(actual)["eval_loss"] == pytest.approx(results(expected)["eval_loss"], rel=1e-3)
    ours, theirs = (
        torch.cat([tensor for name, tensor in weights(folder).items() if name.endswith(".kernel")])
        for folder in (actual, expected)
    )
    torch.testing.assert_close(ours, theirs, atol=2e-4, rtol=0)  # a tenth of a step


@pytest.mark.costly
def test_two_processes_go_through_a_curriculum_as_one_does(tmp_path):
    (tmp_path / "recipe.yaml").write_text("max_steps: 3\nearlier_stages:\n  - {max_steps: 2, seed: 1}\n")
    flags = TINY_LM | UNEVEN | {"data_dir": write_corpus(tmp_path / "corpus"), "recipe": tmp_path / "recipe.yaml"}
    finish(launch("one_node", language_modeling.__file__, tmp_path / "two", flags | {"max_steps": 2}))
    run_script(language_modeling, tmp_path / "one", **flags)
    assert_same_run(tmp_path / "two", tmp_path / "one")


def test_ddp_streams_as_one_process_does_and_saves_when_one_worker_is_terminated(tmp_path):
    flags = TINY_LM | UNEVEN | {"data_dir": write_corpus(tmp_path / "corpus"), "streaming": True, "max_steps": 40}
    flags |= {"learning_rate": 0.003}
    launcher = launch("one_node", language_modeling.__file__, tmp_path / "two", flags)
    printed = ""
    while "Step 2/" not in printed:
        printed += (line := launcher.stdout.readline())
        assert line, printed
    max(psutil.Process(launcher.pid).children(), key=lambda worker: worker.pid).send_signal(signal.SIGTERM)
    launcher.communicate(timeout=300)
    assert "2 cpu processes (DDP)" in printed
    (checkpoint,) = tmp_path.glob("two/checkpoint-*")
    assert 2 <= int(checkpoint.name.removeprefix("checkpoint-")) < 40
    for name in ("two", "one"):
        run_script(language_modeling, tmp_path / name, **flags)
    assert_same_run(tmp_path / "two", tmp_path / "one")


SHARDS_CHECKED = """
import sys
from torch.distributed.tensor import DTensor
from torch.optim.optimizer import register_optimizer_step_pre_hook
sys.path.insert(0, {examples!r})
import language_modeling

def check(optimizer, *_):
    parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    assert all(isinstance(p, DTensor) and len(p.to_local()) <= (len(p) + 1) // 2 for p in parameters)
    print("All are sharded.")

register_optimizer_step_pre_hook(check)
language_modeling.main()
"""


def test_fsdp_shards_resumes_one_processs_run_and_saves_a_whole_model(tmp_path):
    flags = TINY_LM | UNEVEN | {"data_dir": write_corpus(tmp_path / "corpus"), "activation_checkpointing": True}
    flags |= {"lr_scheduler_type": "constant", "warmup_ratio": 0, "eval_steps": 2, "per_device_eval_batch_size": 1}
    (tmp_path / "script.py").write_text(SHARDS_CHECKED.format(examples=str(EXAMPLES)))
    run_script(language_modeling, tmp_path / "two", **flags, max_steps=2)
    printed = finish(launch("one_node_fsdp", tmp_path / "script.py", tmp_path / "two", flags | {"max_steps": 6}))
    assert "2 cpu processes (FSDP2)" in printed
    assert printed.count("All are sharded.") == 2 * 4
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "two")
    assert model.lm_head.weight is model.model.embed_tokens.weight
    for steps in (6, 8):  # the second goes on from the sharded run's checkpoint
        run_script(language_modeling, tmp_path / "one", **flags, max_steps=steps)
        if steps == 8:
            run_script(language_modeling, tmp_path / "two", **flags, max_steps=steps)
        assert_same_run(tmp_path / "two", tmp_path / "one")


@pytest.mark.parametrize("weights", ["none", pytest.param("balanced", marks=pytest.mark.costly)])
def test_ddp_classifies_as_one_process_does(tmp_path, weights):
    (tmp_path / "rows.csv").write_text("text,label\n" + "".join(f"{'ab' * n},{n % 3 // 2}\n" for n in range(1, 31)))
    flags = UNEVEN | {"train_file": tmp_path / "rows.csv", "hidden_size": 8, "kernel_length": 16, "max_steps": 5}
    flags["class_weights"] = weights
    assert "(DDP)" in finish(launch("one_node", classification.__file__, tmp_path / "two", flags))
    run_script(classification, tmp_path / "one", **flags)
    assert_same_run(tmp_path / "two", tmp_path / "one")


@pytest.mark.costly
def test_fsdp_in_bfloat16_trains_a_forecaster_with_batch_norm_as_ddp_does(tmp_path):
    # In bfloat16 these values would all be 1012 or 1016.
    (tmp_path / "y.csv").write_text("t,y\n" + "".join(f"{t},{1014 + t % 3 / 4}\n" for t in range(300)))
    flags = {"train_file": tmp_path / "y.csv", "hidden_size": 8, "num_hidden_layers": 1, "norm_type": "batch"}
    flags |= {"prediction_length": 3, "max_steps": 4, "logging_steps": 1, "learning_rate": 0.02}
    for config in ("one_node", "one_node_fsdp"):
        finish(launch(config, forecasting.__file__, tmp_path / config, flags))
    assert_same_run(tmp_path / "one_node_fsdp", tmp_path / "one_node")


def test_a_folder_that_one_process_cannot_see_is_refused_at_the_start(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import os, sys\nsys.path.insert(0, {str(EXAMPLES)!r})\nimport forecasting\n"
        "forecasting.main([*sys.argv[1:], f'--output_dir={sys.path[1]}/machine-' + os.environ['RANK']])"
    )
    launcher = launch("one_node", tmp_path / "script.py", tmp_path, {"train_file": tmp_path / "script.py"})
    assert "--output_dir must be on a file system that all machines share" in launcher.communicate(timeout=300)[0]
    assert list(tmp_path.glob("machine-*/*")) == []


@pytest.mark.costly
def test_processes_that_train_over_nccl_talk_through_a_group_of_their_hosts(tmp_path):
    (tmp_path / "script.py").write_text(
        f"import sys\nsys.path.insert(0, {str(EXAMPLES)!r})\nimport language_modeling\n"
        "from unittest import mock\nfrom hf_longconv.training import launch\n"
        "launch.distributed = spy = mock.Mock(wraps=launch.distributed, get_backend=lambda: 'nccl')\n"
        "language_modeling.main(sys.argv[1:])\n"
        "assert {call.args[2] is None for call in spy.all_gather_object.call_args_list} == {False}"
    )
    flags = TINY_LM | UNEVEN | {"data_dir": write_corpus(tmp_path / "corpus"), "max_steps": 2}
    finish(launch("one_node", tmp_path / "script.py", tmp_path / "two", flags))
    assert results(tmp_path / "two")["steps"] == 2


def test_a_process_that_dies_as_it_exits_does_not_cost_the_model(tmp_path):
    (tmp_path / "y.csv").write_text("t,y\n" + "".join(f"{t},{t % 3}\n" for t in range(300)))
    (tmp_path / "script.py").write_text(
        f"import os, sys, time\nsys.path.insert(0, {str(EXAMPLES)!r})\nimport forecasting\n"
        "from hf_longconv.training import results\nsave = results.save_model\n"
        "results.save_model = lambda *arguments: (time.sleep(3), save(*arguments))\n"
        "forecasting.main(sys.argv[1:])\nos._exit(int(os.environ['RANK']))"
    )
    flags = {"train_file": tmp_path / "y.csv", "hidden_size": 8, "prediction_length": 3, "max_steps": 1}
    launch("one_node", tmp_path / "script.py", tmp_path / "out", flags).communicate(timeout=300)
    assert results(tmp_path / "out")["steps"] == 1
    assert weights(tmp_path / "out")


def test_slurm_gives_each_node_its_cores_and_stops_all_if_one_fails(tmp_path):
    for name, script in {"scontrol": "echo first", "srun": 'echo "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    job = {"JOB_NODELIST": "n[1-2]", "JOB_NUM_NODES": "2", "GPUS_ON_NODE": "8", "CPUS_PER_TASK": "32"}
    env = {f"SLURM_{name}": value for name, value in job.items()} | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    command = subprocess.check_output(["bash", EXAMPLES / "launch" / "slurm.sh"], env=env, text=True)
    assert command.startswith("--cpus-per-task=32 --kill-on-bad-exit=1 bash")


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("launch/*.yaml")), ids=lambda path: path.stem)
def test_accelerate_reads_each_config(path):
    from accelerate.commands.config.config_args import load_config_from_file

    assert load_config_from_file(str(path)).to_dict().items() >= yaml.safe_load(path.read_text()).items()
