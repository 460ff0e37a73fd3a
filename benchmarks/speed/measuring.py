"""Running one trainer in a process of its own, and reading off its steps and its peak memory."""

import json
import os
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
from cero.runtime import run_folder as files
from cero.runtime.launch import ON_LOOPBACK
from cero.runtime.run_folder import RunFolder

MOST_LENGTH_DIFFERENCE = 0.15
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
    # For trying use_vllm on a CPU.
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "TORCH_COMPILE_DISABLE": "1",
}


@dataclass(frozen=True)
class Turn:
    folder: Path
    steps: list[dict[str, Any]]
    peak_bytes: int


def run_cero(case: Case, seed: int, scratch: Path) -> Turn:
    folder = scratch / f"cero-{case.name}-{seed}"
    overrides = [*case.overrides, f"seed={seed}", f"trainer.max_steps={case.steps}", f"output_dir={folder}"]
    return _measure(["-m", case.module, "train", "--config", "demo.yaml", *overrides], folder, {})


def run_trl(like: Turn, settings: Mapping[str, Any], folder: Path) -> Turn:
    arguments = ["-m", "benchmarks.speed.trl_side", str(like.folder), json.dumps(settings), str(folder)]
    turn = _measure(arguments, folder, TRL_ENVIRONMENT)
    ours, theirs = (medians([one])["response_tokens_mean"] for one in (like, turn))
    if abs(ours / theirs - 1) > MOST_LENGTH_DIFFERENCE:
        raise RuntimeError(
            f"responses have {ours} tokens in CERO and {theirs} in TRL, so times do not compare"
        )
    return turn


def medians(turns: Sequence[Turn]) -> dict[str, Any]:
    steps = [step for turn in turns for step in turn.steps]
    keys = [key for key in steps[0] if key.endswith("_seconds") or key == "response_tokens_mean"]
    return {
        **{key: statistics.median(step[key] for step in steps) for key in keys},
        "every_step_seconds": [step["step_seconds"] for step in steps],
        "peak_gb": max(turn.peak_bytes for turn in turns) / 1e9,
    }


def _measure(arguments: Sequence[str], folder: Path, environment: Mapping[str, str]) -> Turn:
    """The peak is the kernel's high-water mark for the trainer, plus the most that its children held."""
    folder.mkdir(parents=True)
    log, children = folder / "screen.log", 0
    with log.open("w") as screen:
        process = psutil.Popen(
            [sys.executable, *arguments],
            env={**os.environ, **ENVIRONMENT, **environment},
            stdout=screen,
            stderr=subprocess.STDOUT,
        )
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        with suppress(psutil.NoSuchProcess):  # a child that ends while it is being read
            children = max(children, sum(child.memory_full_info().uss for child in process.children(True)))
        time.sleep(1)
    if ended[1]:
        raise RuntimeError("\n".join(log.read_text().splitlines()[-30:]))
    return Turn(folder, RunFolder(folder).read_rows(files.METRICS), ended[2].ru_maxrss * 1024 + children)
