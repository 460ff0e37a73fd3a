"""One process a device: started here, or by torchrun, accelerate launch or srun."""

import ctypes
import math
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from cero.errors import TrainingError, UserError
from cero.garbage import loading_libraries

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
EXIT_STOPPED = 75  # EX_TEMPFAIL: saved but not finished, so run the same command again
EXIT_INTERRUPTED = 128 + signal.SIGINT
GPU_RANK_THREADS = 4  # more only spin, and take the cores that grading needs
GRACE_SECONDS = 5
LOOPBACK = "127.0.0.1"
ON_LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "NCCL_SOCKET_IFNAME": "lo", "VLLM_HOST_IP": LOOPBACK}
NVIDIA_DEVICE = Path("/dev/nvidiactl")
PR_SET_PDEATHSIG = 1


def ranks_to_start(requested: int | None) -> int:
    """How many ranks this process should start. 1 means that it is a rank itself."""
    if "RANK" in os.environ or _srun_tasks() > 1:
        if requested not in (None, 1):
            raise UserError(
                "--nproc starts its own processes. Leave it out under torchrun, accelerate or srun."
            )
        return 1
    if requested is not None and requested > 1 and not NVIDIA_DEVICE.exists():
        return requested  # the ranks need not wait for torch to load and count no GPUs
    with loading_libraries():
        import torch

    gpus = torch.cuda.device_count()
    if requested is not None and (requested < 1 or 0 < gpus < requested):
        raise UserError(f"--nproc is {requested}. Give at least 1, and on GPUs at most the {gpus} visible.")
    return requested or max(gpus, 1)


def prepare_environment() -> None:
    """Sets RANK, WORLD_SIZE and their kin, whoever started this process."""
    env = os.environ
    if "RANK" not in env and _srun_tasks() > 1:
        env.update(RANK=env["SLURM_PROCID"], LOCAL_RANK=env["SLURM_LOCALID"], WORLD_SIZE=str(_srun_tasks()))
        if env.get("SLURM_STEP_NUM_NODES") == "1":
            env["MASTER_ADDR"] = LOOPBACK
        elif "MASTER_ADDR" not in env:
            env["MASTER_ADDR"] = _first_slurm_node()
        env.setdefault("MASTER_PORT", str(20000 + int(env["SLURM_JOB_ID"]) % 10000))
    elif "RANK" not in env:
        env.update(RANK="0", LOCAL_RANK="0", WORLD_SIZE="1")
    if env["WORLD_SIZE"] == "1":
        env.setdefault("MASTER_ADDR", LOOPBACK)
        env.setdefault("MASTER_PORT", "29500")
    if all_ranks_are_local():
        env.update(ON_LOOPBACK)  # also over the interfaces that a cluster names for every job
    # Without this variable vLLM cuts torch down to one thread.
    env.setdefault("OMP_NUM_THREADS", str(_threads(int(env.get("LOCAL_WORLD_SIZE", "1")))))


def all_ranks_are_local() -> bool:
    env = os.environ
    if env["WORLD_SIZE"] == "1":
        return True
    if "LOCAL_WORLD_SIZE" in env:
        return env["LOCAL_WORLD_SIZE"] == env["WORLD_SIZE"]
    if env.get("SLURM_STEP_NUM_NODES") == "1" and str(_srun_tasks()) == env["WORLD_SIZE"]:
        return True
    return env.get("MASTER_ADDR") in (LOOPBACK, "localhost")


def _threads(ranks_here: int) -> int:
    share = max(1, len(os.sched_getaffinity(0)) // ranks_here)
    # Asked without torch, which reads its number of threads when it is imported.
    on_gpu = NVIDIA_DEVICE.exists() and os.environ.get("CUDA_VISIBLE_DEVICES") != ""
    return min(share, GPU_RANK_THREADS) if on_gpu else share


def start_ranks(count: int, arguments: Sequence[str]) -> int:
    """Runs `cero ARGUMENTS` as `count` ranks on this node, and returns the job's exit code.

    Unlike torchrun, this keeps the ranks' exit codes and gives a signalled rank all the time it needs to save.
    """
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    shared = {"OMP_NUM_THREADS": str(_threads(count)), **os.environ}
    shared.update(MASTER_ADDR=LOOPBACK, MASTER_PORT=str(port))
    shared.update(WORLD_SIZE=str(count), LOCAL_WORLD_SIZE=str(count))
    prctl = ctypes.CDLL(None).prctl

    saves = signal.getsignal(signal.SIGTERM) != signal.SIG_DFL  # this command saves on a signal

    def before_exec() -> None:
        prctl(PR_SET_PDEATHSIG, signal.SIGKILL)  # a killed launcher must leave no rank holding a GPU
        os.setpgid(0, 0)  # a terminal's Ctrl-C then reaches a rank once, through this process
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # though it may still write to the terminal
        if saves:
            signal.pthread_sigmask(
                signal.SIG_BLOCK, (*STOP_SIGNALS, signal.SIGINT)
            )  # held until the rank can

    ranks = [
        subprocess.Popen(
            [sys.executable, "-P", "-m", "cero", *arguments],
            env={**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)},
            preexec_fn=before_exec,
        )
        for rank in range(count)
    ]

    def forward(number: int, _frame: object) -> None:
        if number == signal.SIGINT:  # the next one ends every rank at once
            signal.signal(signal.SIGINT, signal.default_int_handler)
        for process in ranks:
            process.send_signal(number)

    handlers = {
        number: signal.signal(number, forward) for number in (*STOP_SIGNALS, *[signal.SIGINT] * saves)
    }
    try:
        return _watch(ranks)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for process in ranks:
            process.kill()
            process.wait()


def _watch(ranks: Sequence[subprocess.Popen[bytes]]) -> int:
    deadline, first_failure = math.inf, None
    while True:
        codes = [process.poll() for process in ranks]
        for rank, code in enumerate(codes):
            if code is not None and code < 0:
                hint = " The kernel does that when memory runs out." if code == -signal.SIGKILL else ""
                raise TrainingError(f"rank {rank} was killed by {signal.Signals(-code).name}.{hint}")
            if first_failure is None and code not in (None, 0, EXIT_STOPPED, EXIT_INTERRUPTED):
                # The cause may lie with another rank, which needs a moment to say so or to be seen dead.
                deadline, first_failure = time.monotonic() + GRACE_SECONDS, code
        if None not in codes or time.monotonic() > deadline:
            return first_failure or ranks[0].returncode
        time.sleep(0.1)


def _srun_tasks() -> int:
    """Tasks in this srun step. A batch script's own shell is in no step, whatever SLURM_NTASKS says."""
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))


def _first_slurm_node() -> str:
    command = ["scontrol", "show", "hostnames", os.environ["SLURM_STEP_NODELIST"]]
    try:
        return subprocess.check_output(command, text=True).split()[0]
    except (OSError, subprocess.CalledProcessError) as error:
        raise UserError(f"scontrol could not name the first node ({error}). Set MASTER_ADDR.") from error
