"""A run through `cero-train` itself, on vLLM and DeepSpeed, with its own held-out scores."""

import os
import subprocess
import sys
from pathlib import Path
from statistics import fmean

from benchmarks.study.ledger import Inputs, Outcome, outcome_of
from benchmarks.study.plan import Trial, settings_digest
from cero.config import Config
from cero.runtime import run_folder as files
from cero.runtime.run_folder import RunFolder

LAST_STEPS = 10  # give the entropy and the length, which an evaluation does not


def through_the_command(trial: Trial, root: Path) -> Outcome:
    # All that the trial sets is in the name, since the command goes on with whatever run a folder holds.
    folder = RunFolder(
        root / f"{trial.task}-{trial.arm}-{trial.lr}-{trial.budget}-{trial.seed}-{trial.settings}"
    )
    command = [sys.executable, "-m", "cero", "train", "--config", trial.config, *trial.overrides(root)]
    with_one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(
        [*command, f"output_dir={folder.path}"], env=with_one_thread, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{trial} failed:\n{done.stderr}")
    steps, held_out = folder.read_rows(files.METRICS), folder.read_rows(files.EVALS)[-1]["average"]
    scores = {
        "accuracy": round(100 * held_out["avg@16"]["value"], 3),
        "pass_at_16": round(100 * held_out["pass@16"]["value"], 3),
        "entropy": round(fmean(step["entropy"] for step in steps[-LAST_STEPS:]), 3),
        "response_tokens": round(fmean(step["response_tokens_mean"] for step in steps[-LAST_STEPS:]), 3),
        "minutes": round(sum(step["step_seconds"] for step in steps) / 60, 2),
    }
    identity = folder.read_json(files.IDENTITY)
    facts, settings = identity["facts"], settings_digest(Config.model_validate(identity["config"]))
    inputs = Inputs(facts["prompts"], facts["data_digest"], settings)
    return outcome_of(scores, steps, folder.read_json(files.SUMMARY), inputs)
