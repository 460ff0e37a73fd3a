"""Reading a run's evaluations."""

from collections.abc import Mapping
from typing import Any

from cero.evaluation.progress import best_steps
from cero.runs import folder as files
from cero.runs.folder import START, RunFolder
from cero.runs.identity_file import read_identity
from cero.runs.migration.evaluations import evaluation_before_sft, todays_evaluation

Row = Mapping[str, Any]


def read_evaluations(folder: RunFolder) -> list[Row]:
    rows, identity = folder.read_rows(files.EVALS), read_identity(folder) or {}
    return [todays_evaluation(row, folder, identity, f"step-{row['step']:06d}") for row in rows]


def read_start(folder: RunFolder) -> Row | None:
    """None if the run had no SFT, or was not evaluated before it."""
    scores = folder.read_json(f"{files.EVAL_SAMPLES}/{START}.json") or evaluation_before_sft(folder)
    return scores and todays_evaluation(scores, folder, read_identity(folder) or {}, START)


def best_step(folder: RunFolder, name: str) -> int | None:
    """Under the evaluation as it was last made."""
    steps = best_steps(read_evaluations(folder), name)
    return steps[-1] if steps else None
