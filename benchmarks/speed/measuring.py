"""Running one trainer in a process of its own, and reading off its steps and its peak memory."""

import json
import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from benchmarks.speed.cases import Case
from cero.distributed.launch import ON_LOOPBACK
from cero.runs import folder as files
from cero.runs.folder import RunFolder

MOST_LENGTH_DIFFERENCE = 0.15
COSTS = ("step_seconds", "generate_seconds", "learner_seconds", "decode_steps")
THREADS = len(os.sched_getaffinity(0))
ENVIRONMENT = {
    **ON_LOOPBACK,
    "OMP_NUM_THREADS": str(THREADS),
    "CUDA_VISIBLE_DEVICES": "",
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "VLLM_NO_USAGE_STATS": "1",
}
TRL_ENVIRONMENT = {
    # What CERO sets for itself in cero/cli/heap.py.
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**40),
    "TORCH_COMPILE_DISABLE": "1",
}


@dataclass(frozen=True)
class Turn:
    case: Case
    seed: int
    folder: Path
    steps: list[dict[str, Any]]
    peak_bytes: int
    wall_seconds: float

    @property
    def counted_steps(self) -> list[dict[str, Any]]:
        """Under carry-over the first step fills the pipe, so that case counts it only in a one-step trial."""
        return self.steps[1:] if self.case.log_normal and len(self.steps) > 1 else self.steps


def run_cero(case: Case, seed: int, scratch: Path, wrapper: Sequence[str] = ()) -> Turn:
    folder = scratch / f"cero-{case.name}-{seed}"
    command = [
        *wrapper,
        "cero",
        "train",
        "--config",
        case.config,
        *case.settings,
        f"seed={seed}",
        f"output_dir={folder}",
    ]
    return measure(case, seed, command, folder, {"TORCHINDUCTOR_CACHE_DIR": str(scratch / "compiled")})


def run_trl(like: Turn, settings: Mapping[str, Any], folder: Path) -> Turn:
    command = ["benchmarks.speed.trl_side", str(like.folder), json.dumps(settings), str(folder)]
    turn = measure(like.case, like.seed, command, folder, TRL_ENVIRONMENT)
    ours, theirs = (
        statistics.fmean(step["response_tokens_mean"] for step in one.steps[: len(turn.steps)])
        for one in (like, turn)
    )
    if abs(ours / theirs - 1) > MOST_LENGTH_DIFFERENCE:
        raise RuntimeError(
            f"responses have {ours} tokens in CERO and {theirs} in TRL, so times do not compare"
        )
    return turn


def summarise(turns: Sequence[Turn]) -> dict[str, Any]:
    """Medians over the steps, and totals for each trained token."""
    steps = [step for turn in turns for step in turn.counted_steps]
    keys = [key for key in steps[0] if key.endswith("_seconds") or key == "response_tokens_mean"]
    tokens = sum(step["batch_rollouts"] * step["response_tokens_mean"] for step in steps)
    costs = [key for key in COSTS if key in steps[0]]
    return {
        **{key: statistics.median(step[key] for step in steps) for key in keys},
        **{f"{key}_a_token": sum(step[key] for step in steps) / tokens for key in costs},
        "every_step_seconds": [step["step_seconds"] for step in steps],
        "seconds_outside_steps": [
            turn.wall_seconds - sum(step["step_seconds"] for step in turn.steps) for turn in turns
        ],
        "peak_gb": max(turn.peak_bytes for turn in turns) / 1e9,
    }


def measure(
    case: Case, seed: int, command: Sequence[str], folder: Path, environment: Mapping[str, str]
) -> Turn:
    """The peak is the most that the trainer's high-water mark and its children's own memory ever come to."""
    folder.mkdir(parents=True)
    log, peak, began = folder / "screen.log", 0, time.perf_counter()
    wrapper = [case.wrapper, str(seed)] if case.wrapper else []
    with log.open("w") as screen:
        process = psutil.Popen(
            [sys.executable, "-m", *wrapper, *command],
            env={**os.environ, **ENVIRONMENT, **environment},
            stdout=screen,
            stderr=subprocess.STDOUT,
        )
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        with suppress(psutil.NoSuchProcess):  # a child that ends while it is being read
            children = sum(child.memory_full_info().uss for child in process.children(True))
            peak = max(peak, _high_water_bytes(process.pid) + children)
        time.sleep(1)
    if ended[1]:
        raise RuntimeError("\n".join(log.read_text().splitlines()[-30:]))
    steps, peak = RunFolder(folder).read_rows(files.METRICS), max(peak, ended[2].ru_maxrss * 1024)
    return Turn(case, seed, folder, steps, peak, time.perf_counter() - began)


def _high_water_bytes(pid: int) -> int:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 if found else 0  # a process that has just ended has none
