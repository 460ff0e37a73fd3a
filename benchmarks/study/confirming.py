"""A run through `cero-train` itself, on vLLM and DeepSpeed, with its own held-out scores."""

import os
import subprocess
import sys
from pathlib import Path
from statistics import fmean

from benchmarks.study.ledger import Outcome, count_tokens
from benchmarks.study.plan import Trial
from cero.runtime import run_folder as files
from cero.runtime.run_folder import RunFolder

LAST_STEPS = 10  # give the entropy and the length, which an evaluation does not


def through_the_command(trial: Trial, root: Path) -> Outcome:
    folder = RunFolder(root / f"{trial.task}-{trial.arm}-{trial.budget}-{trial.seed}")
    command = [sys.executable, "-m", "cero", "train", "--config", trial.config, *trial.overrides(root)]
    with_one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(
        [*command, f"output_dir={folder.path}"], env=with_one_thread, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{trial} failed:\n{done.stderr}")
    steps, scores = folder.read_rows(files.METRICS), folder.read_rows(files.EVALS)[-1]["average"]
    accuracy, passing = (round(100 * scores[name]["value"], 3) for name in ("avg@16", "pass@16"))
    entropy, length = (
        round(fmean(s[name] for s in steps[-LAST_STEPS:]), 3) for name in ("entropy", "response_tokens_mean")
    )
    minutes = round(sum(step["step_seconds"] for step in steps) / 60, 2)
    return Outcome(
        accuracy, passing, entropy, length, *count_tokens(steps, folder.read_json(files.SUMMARY)), minutes
    )
