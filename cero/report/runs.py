"""Reading run folders, finished or not."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cero.credentials.masks import PRINTS
from cero.errors import UserError
from cero.evaluation.conditions import comparable
from cero.records import Estimate, accuracy
from cero.runs import folder as files
from cero.runs.evaluations import read_evaluations, read_start
from cero.runs.folder import EVAL_OVERLAP, RunFolder
from cero.runs.identity_file import read_identity

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Evaluation:
    step: int
    rollouts_used: int
    seconds: float
    measure: str  # such as avg@16
    sets: dict[str, Estimate]
    average: Estimate
    passing: Estimate | None = None  # pass@k, at the largest k
    # For `reward` and each `reward/NAME`, the sets' estimates and their average.
    rewards: dict[str, tuple[dict[str, Estimate], Estimate]] = field(default_factory=dict)
    reward_leads: bool = False  # since accuracy means nothing
    counts: dict[str, dict[str, Any]] = field(default_factory=dict)  # each set's samples, and those left out
    tasks: dict[str, "Evaluation"] = field(default_factory=dict)
    conditions: dict[str, dict[str, Any]] = field(default_factory=dict)  # by set

    def measuring(self, reward: str) -> "Evaluation | None":
        if reward not in self.rewards:
            return None
        sets, average = self.rewards[reward]
        return replace(self, measure=reward, sets=sets, average=average)


@dataclass(frozen=True)
class Run:
    name: str
    folder: RunFolder
    settings: dict[str, Any]  # the config by dotted key, and what tells its masked values apart
    budget: int
    summary: dict[str, Any] | None
    steps: list[dict[str, Any]]
    evaluations: list[Evaluation]  # those that can be compared with the latest
    rollouts: Floats  # for each prompt
    successes: Floats
    forecasts: Floats  # [group, 3] rollouts, successes and the pass rate that a learned prior predicted
    sft: list[dict[str, Any]] = field(default_factory=list)  # the rows of sft.jsonl
    tasks: Sequence[str] = ()
    untrained: Evaluation | None = None  # before any stage, if that is comparable too
    incomparable: int = 0  # the evaluations that are left out
    overlap: dict[str, dict[str, int]] = field(default_factory=dict)  # of each set with the training data

    @property
    def spent(self) -> int:
        return int(self.rollouts.sum())

    def measuring(self, reward: str) -> "Run":
        """With `reward`, or a `reward/NAME`, in the place of its evaluations' accuracy."""
        evaluations = list(filter(None, (each.measuring(reward) for each in self.evaluations)))
        return replace(
            self, evaluations=evaluations, untrained=self.untrained and self.untrained.measuring(reward)
        )

    def of_task(self, task: str) -> "Run":
        """With that task's evaluations alone."""
        evaluations = [each.tasks[task] for each in self.evaluations if task in each.tasks]
        return replace(
            self, evaluations=evaluations, untrained=self.untrained and self.untrained.tasks.get(task)
        )

    def metric(self, name: str) -> Floats:
        """A value a step, NaN where the step has none."""
        return np.array([step.get(name, np.nan) for step in self.steps], np.float64)


def read_runs(paths: Sequence[Path]) -> list[Run]:
    """A folder that is given twice counts once."""
    distinct = {path.resolve(): path for path in paths}
    runs = []
    for resolved, path in distinct.items():
        try:
            runs.append(_read_run(RunFolder(path), _shortest_name(resolved, list(distinct))))
        except UserError:
            raise
        except OSError as error:
            raise UserError(f"cannot read {error.filename}: {error.strerror}. Check the path.") from error
        except (KeyError, TypeError, ValueError) as error:
            raise UserError(
                f"the run in {path} is damaged ({error!r}). Restore it, or leave it out."
            ) from error
    return runs


def _shortest_name(path: Path, paths: Sequence[Path]) -> str:
    """The folder's name, with as many of its parents as tell it from the others."""
    length = 1
    while any(other != path and other.parts[-length:] == path.parts[-length:] for other in paths):
        length += 1
    return str(Path(*path.parts[-length:]))


def _read_run(folder: RunFolder, name: str) -> Run:
    identity = read_identity(folder)
    if identity is None:
        raise UserError(
            f"{folder.path} is no run folder: it has no {files.IDENTITY}. "
            "Give a run's output_dir; a new run writes that file once its data is read."
        )
    rollouts, successes, forecasts = _read_history(folder / files.HISTORY, identity["facts"]["prompts"])
    rows = read_evaluations(folder)
    alike = [row for row in rows if comparable(row, rows[-1])]
    if identity["config"]["sft"]["data"]:
        start = read_start(folder)
        first = start and {"step": 0, "rollouts_used": 0, "seconds": 0, **start}
    else:
        first = next((row for row in rows if row["step"] == 0), None)
    return Run(
        name=name,
        folder=folder,
        settings=_flatten(identity["config"] | {"fingerprint": identity[PRINTS]}),
        budget=identity["facts"]["budget"],
        summary=folder.read_json(files.SUMMARY),
        steps=[dict(row) for row in folder.read_rows(files.METRICS)],
        evaluations=list(map(_evaluation, alike)),
        rollouts=rollouts,
        successes=successes,
        forecasts=forecasts,
        sft=folder.read_rows(files.SFT),
        tasks=list(identity["config"]["tasks"]),
        untrained=_evaluation(first) if first and rows and comparable(first, rows[-1]) else None,
        incomparable=len(rows) - len(alike),
        overlap=identity.get(EVAL_OVERLAP, {}),
    )


def _read_history(history: Path, prompts: int) -> tuple[Floats, Floats, Floats]:
    """The counts in prompts.parquet would be only as new as the last checkpoint."""
    header, _, text = (history.read_bytes() if history.exists() else b"").partition(b"\n")
    whole_lines = text[: text.rfind(b"\n") + 1]
    counts, forecasts = np.zeros((prompts, 2)), np.zeros((0, 3))
    if whole_lines.strip():
        try:
            groups = np.loadtxt(io.BytesIO(whole_lines), np.int64, delimiter=",", usecols=(0, 1, 2), ndmin=2)
            np.add.at(counts, groups[:, 0], groups[:, 1:])
            if b"predicted" in header:
                forecasts = np.loadtxt(io.BytesIO(whole_lines), delimiter=",", usecols=(1, 2, 4), ndmin=2)
        except (ValueError, IndexError) as error:
            raise UserError(f"{history} has a damaged line ({error}). Remove that line.") from error
    return counts[:, 0], counts[:, 1], forecasts


def _evaluation(row: Mapping[str, Any]) -> Evaluation:
    return Evaluation(
        step=row["step"],
        rollouts_used=row["rollouts_used"],
        seconds=row["seconds"],
        measure=min(row["average"]),  # avg@k sorts before every other measure
        sets={name: accuracy(measures) for name, measures in row["sets"].items()},
        average=accuracy(row["average"]),
        passing=row["average"].get(min(row["average"]).replace("avg", "pass")),
        rewards={
            measure: ({name: each[measure] for name, each in row["sets"].items() if measure in each}, average)
            for measure, average in row["average"].items()
            if measure.startswith("reward")
        },
        reward_leads=row.get("headline") == "reward",
        counts=row.get("counts", {}),
        conditions={name: row["conditions"][name] for name in row["sets"]},
        tasks={task: _evaluation({**row, "tasks": {}, **own}) for task, own in row.get("tasks", {}).items()},
    )


def _flatten(section: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in section.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
