"""A run through `cero-train` itself, on vLLM and DeepSpeed."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks.study.ledger import Outcome, count_tokens
from benchmarks.study.plan import STUDIES, Trial
from benchmarks.study.scoring import exact_accuracy
from cero.config import load_config
from cero.data import prepare_data
from cero.models.source import open_model
from cero.runtime import run_folder as files
from cero.runtime.run_folder import RunFolder


def through_the_command(trial: Trial, root: Path) -> Outcome:
    study, folder = (
        STUDIES[trial.pool],
        RunFolder(root / f"{trial.pool}-{trial.arm}-{trial.budget}-{trial.seed}"),
    )
    overrides = trial.overrides(root)
    command = [sys.executable, "-m", "cero", "train", "--config", str(study.config), *overrides]
    with_one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(
        [*command, f"output_dir={folder.path}", "eval.sets=[]"],
        env=with_one_thread,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"{trial} failed:\n{done.stderr}")
    config = load_config(
        study.config, [*overrides, f"model.path={folder / files.FINAL}", "model.dtype=float32"]
    )
    source, steps, summary = (
        open_model(config.model),
        folder.read_rows(files.METRICS),
        folder.read_json(files.SUMMARY),
    )
    [held_out] = prepare_data(
        config, source.tokenizer, lambda golds: [True] * len(golds), eval_only=True
    ).evals.values()
    generate, learn, whole = (
        sum(step[f"{name}_seconds"] for step in steps) for name in ("generate", "learner", "step")
    )
    features = summary.get("feature_seconds", 0.0)
    return Outcome(
        *exact_accuracy(source.load(), source.tokenizer, held_out, study.answer_form),
        *count_tokens(steps, summary),
        *(round(seconds, 2) for seconds in (generate, learn, features, whole + features)),
    )
