"""Joins the processes of a launch, and stops them together."""

import contextlib
import datetime
import itertools
import os
import signal
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator, DistributedType, FullyShardedDataParallelPlugin, PartialState
from accelerate.utils import InitProcessGroupKwargs, parse_flag_from_env
from torch import distributed

from hf_longconv.common.team import Team
from hf_longconv.training.options import Housekeeping, Optimization

_PATIENCE = datetime.timedelta(hours=2)  # one process may wait while another finds its place in a large shard
TERMINATED = threading.Event()  # this process has been told to stop, and is putting that off


def make_accelerator(optimization: Optimization, options: Housekeeping) -> Accelerator:
    """Sets Accelerate up for a run, and refuses the launch settings that the loop cannot honour."""
    trackers = set(options.report_to) - {"none"}
    sharding = FullyShardedDataParallelPlugin() if parse_flag_from_env("ACCELERATE_USE_FSDP") else None
    accelerator = Accelerator(
        cpu=options.use_cpu or not torch.accelerator.is_available(),  # or several CPU processes would each run alone
        mixed_precision=optimization.mixed_precision,
        fsdp_plugin=sharding,
        log_with=list(trackers) or None,
        project_dir=options.output_dir,
        kwargs_handlers=[InitProcessGroupKwargs(backend=None, timeout=_PATIENCE)],
    )
    if sharding is not None:
        _ensure_sharding(accelerator, sharding)
    if accelerator.distributed_type in (DistributedType.DEEPSPEED, DistributedType.MEGATRON_LM, DistributedType.XLA):
        raise ValueError(f"the scripts run on DDP and FSDP2, not {accelerator.distributed_type.value}")
    if accelerator.mixed_precision == "fp16" and accelerator.device.type == "cpu":
        raise ValueError("--mixed_precision fp16 does nothing on a CPU; use bf16")
    if missing := trackers - {"all", *map(str, accelerator.log_with)}:
        raise ValueError(f"--report_to {missing.pop()} needs that tracker's package; install it with pip")
    return accelerator


def _ensure_sharding(accelerator: Accelerator, sharding: FullyShardedDataParallelPlugin) -> None:
    """Makes sure that a launch which asks for FSDP really shards."""
    if sharding.fsdp_version != 2:
        raise ValueError("the scripts shard with FSDP2; set `fsdp_version: 2` in Accelerate's config")
    if sharding.cpu_ram_efficient_loading:
        raise ValueError("every process loads the model; set `fsdp_cpu_ram_efficient_loading: false`")
    if sharding.activation_checkpointing:
        raise ValueError("pass --activation_checkpointing in place of `fsdp_activation_checkpointing`")
    if accelerator.distributed_type == DistributedType.MULTI_CPU:  # Accelerate would run DDP, without a word
        PartialState().distributed_type = accelerator.state.distributed_type = DistributedType.FSDP
        accelerator.state.fsdp_plugin = sharding
    if not accelerator.is_fsdp2:
        raise ValueError("FSDP is asked for, but the processes were not launched as a group")
    # FSDP's own policy rounds the weights and the model's inputs, and not BatchNorm's buffers. The loop autocasts.
    sharding.mixed_precision_policy = None


def make_team(accelerator: Accelerator) -> Team:
    """Returns the processes of a run. They talk from host to host: a message through the GPUs would wait for them."""
    if (processes := accelerator.num_processes) == 1:
        return Team(is_stopping=TERMINATED.is_set)
    hosts = None if distributed.get_backend() == "gloo" else distributed.new_group(timeout=_PATIENCE, backend="gloo")

    def gather(items: list[Any]) -> list[Any]:
        """Returns the items of all processes."""
        lists: list[Any] = [None] * processes
        distributed.all_gather_object(lists, items, hosts)
        return list(itertools.chain.from_iterable(lists))

    return Team(accelerator.process_index, processes, gather, TERMINATED.is_set)


def check_folder_is_shared(team: Team, folder: Path) -> None:
    """Raises unless all processes see the same `folder`.

    They look for a file of a new name, of which no network file system can have a stale view.
    """
    if team.processes == 1:
        return
    probe = folder / team.gather([f".probe-{uuid.uuid4().hex}"])[0]

    def leave_probe() -> None:
        """Makes the folder and, on the main process, the file to look for."""
        folder.mkdir(parents=True, exist_ok=True)
        if team.process == 0:
            probe.touch()

    team.together(leave_probe)
    seen = team.gather([probe.exists()])
    if team.process == 0:
        probe.unlink()
    if not all(seen):
        raise ValueError(
            f"process {seen.index(False)} does not see the main process's {folder}; "
            "--output_dir must be on a file system that all machines share"
        )


def describe_launch(accelerator: Accelerator) -> str:
    """Says how the run is launched, such as "2 cpu processes (DDP)" or "1 cuda process", for messages."""
    count, device = accelerator.num_processes, accelerator.device.type
    precision = "" if accelerator.mixed_precision == "no" else f" in {accelerator.mixed_precision}"
    if count == 1:
        return f"1 {device} process{precision}"
    return f"{count} {device} processes ({'FSDP2' if accelerator.is_fsdp2 else 'DDP'}){precision}"


@contextlib.contextmanager
def putting_off_sigterm(team: Team) -> Iterator[Callable[[], bool]]:
    """Delays SIGTERM until the block ends, so that the run can save first.

    It yields a function, for all processes to call together, that says whether any of them was sent the signal.
    """
    TERMINATED.clear()

    def is_terminated() -> bool:
        """Whether any process has been sent SIGTERM."""
        if any(team.gather([TERMINATED.is_set()])):
            TERMINATED.set()
            return True
        return False

    may_handle = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, lambda *_: TERMINATED.set()) if may_handle else None
    try:
        yield is_terminated
    finally:
        if may_handle:
            signal.signal(signal.SIGTERM, previous)
    if TERMINATED.is_set():
        PartialState().print("Terminated. The run is saved, and the same command resumes it.", flush=True)
        raise SystemExit(128 + signal.SIGTERM)


def leave_sigterm_to_parent(_worker: int) -> None:
    """Makes a loader's worker obey SIGTERM only from its parent.

    It must outlive a signal to the whole process group, for the step to finish.
    """

    def wait() -> None:
        """Exits the worker at the first SIGTERM that its parent sends."""
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != os.getppid():
            pass
        os._exit(0)

    if sys.platform == "linux":
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        threading.Thread(target=wait, daemon=True).start()
