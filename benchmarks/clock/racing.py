"""One arm's run, in a process of its own, until it is accurate enough."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path

import numpy as np

from benchmarks.clock.start import CONFIG
from benchmarks.speed.measuring import ENVIRONMENT, TRL_ENVIRONMENT
from cero.runs import folder as files
from cero.runs.folder import RunFolder

ACCURACY, MOST_STEPS = 0.8, 40
TRL, GRPO = "trl", "grpo"
ARMS = (GRPO, TRL)


@dataclass(frozen=True)
class Curve:
    """At each evaluation. The seconds are those of the steps."""

    steps: list[int]
    seconds: list[float]
    accuracies: list[float]

    def needed(self, costs: Sequence[float]) -> float:
        """Of the steps or the seconds, until the accuracy is first reached. Evaluations are joined by lines."""
        first = next((place for place, value in enumerate(self.accuracies) if value >= ACCURACY), None)
        if first is None:
            return inf
        around = slice(max(0, first - 1), first + 1)
        return float(np.interp(ACCURACY, self.accuracies[around], costs[around]))


def race(arm: str, overrides: Sequence[str], give_up_after: float) -> Curve:
    command = ["benchmarks.clock.in_trl"] if arm == TRL else ["cero", "train", "--config", str(CONFIG)]
    with tempfile.TemporaryDirectory() as scratch, (log := Path(scratch, "screen.log")).open("w") as screen:
        (folder := RunFolder(Path(scratch, "run"))).path.mkdir()
        limits = [f"trainer.max_steps={MOST_STEPS}", f"output_dir={folder.path}"]
        process = subprocess.Popen(
            [sys.executable, "-m", *command, *overrides, *limits],
            env={**os.environ, **ENVIRONMENT, **(TRL_ENVIRONMENT if arm == TRL else {})},
            stdout=screen,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            while not _is_decided(folder, give_up_after):
                if process.poll() is not None and not _is_decided(folder, give_up_after):
                    raise RuntimeError("\n".join(log.read_text().splitlines()[-30:]))
                time.sleep(1)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)  # a gentler signal would write a checkpoint
            process.wait()
        return read_curve(folder)


def read_curve(folder: RunFolder) -> Curve:
    elapsed = np.cumsum([0, *(step["step_seconds"] for step in folder.read_rows(files.METRICS))])
    evals = folder.read_rows(files.EVALS)
    return Curve(
        [row["step"] for row in evals],
        [round(float(elapsed[row["step"]]), 1) for row in evals],
        [row["accuracy"] for row in evals],
    )


def _is_decided(folder: RunFolder, give_up_after: float) -> bool:
    last_step = min(give_up_after, MOST_STEPS)
    return any(
        row["accuracy"] >= ACCURACY or row["step"] >= last_step for row in folder.read_rows(files.EVALS)
    )
