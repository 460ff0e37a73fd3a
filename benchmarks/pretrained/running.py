"""A run through `cero-train`, on vLLM and DeepSpeed."""

import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.pretrained.ledger import Curve, Point
from benchmarks.pretrained.plan import Trial
from benchmarks.pretrained.tasks import split
from cero.runs import folder as files
from cero.runs.folder import RunFolder, json_lines


def curve_of(trial: Trial, root: Path) -> Curve:
    folder = RunFolder(root / f"{trial.task}-{trial.method}-{trial.lr}-{trial.seed}")
    _train(trial, folder, [])
    steps = folder.read_rows(files.METRICS)
    return [_point(evaluation, steps[: evaluation["step"]]) for evaluation in folder.read_rows(files.EVALS)]


def seconds_for(trial: Trial, rollouts: int, root: Path) -> float:
    """Of the steps alone, in a new run of so many rollouts."""
    folder = RunFolder(root / f"{trial.task}-{trial.method}-timed")
    if folder.path.exists():
        shutil.rmtree(folder.path)
    _train(trial, folder, [f"allocator.budget={rollouts}", "eval.sets=[]"])
    return sum(step["step_seconds"] for step in folder.read_rows(files.METRICS))


def _train(trial: Trial, folder: RunFolder, overrides: Sequence[str]) -> None:
    data = RunFolder(folder.path.parent / f"{trial.task}-data")
    for name, rows in zip(("train.jsonl", "held_out.jsonl"), split(trial.task), strict=True):
        if not (data / name).exists():
            data.write(name, json_lines(rows))
    command = [
        *(sys.executable, "-m", "cero", "train", "--config", str(trial.config)),
        f"output_dir={folder.path}",
        f"data.train={data / 'train.jsonl'}",
        f"eval.sets={data / 'held_out.jsonl'}",
        *trial.overrides,
        *overrides,
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{trial} failed:\n{done.stderr}")
    # Each holds gigabytes, and only the scores are needed.
    for name in (files.CHECKPOINTS, files.FINAL):
        if (folder / name).exists():
            shutil.rmtree(folder / name)


def _point(evaluation: dict[str, Any], steps: Sequence[dict[str, Any]]) -> Point:
    passing = [score["value"] for name, score in evaluation["average"].items() if name.startswith("pass@")]
    return Point(
        rollouts=evaluation["rollouts_used"],
        accuracy=round(100 * evaluation["accuracy"], 2),
        passing=round(100 * max(passing), 2),
        learner_tokens=round(sum(step["forward_tokens"] for step in steps)),
        alarms=max((step.get("reuse_alarms", 0) for step in steps), default=0),
    )
