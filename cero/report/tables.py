"""The numbers behind the tables of held-out scores and of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean, stdev

import numpy as np

from cero.evaluation.conditions import SAMPLING, digest
from cero.records import Estimate
from cero.report.runs import Evaluation, Run
from cero.report.series import Series

STEP_PHASES = {
    "Generation": "generate_seconds",
    "Grading": "reward_seconds",
    "Learning": "learner_seconds",
    "Weight sync": "sync_seconds",
}
WHAT_REWARDS = ("reward.function", "reward.functions", "environment.factory")


@dataclass(frozen=True)
class Cell:
    """An accuracy is in percent. Over several seeds, the value and the interval's ends are means."""

    value: float
    low: float
    high: float
    deviation: float | None
    best: bool = False
    digits: int = 1


@dataclass(frozen=True)
class ScoreRow:
    series: Series
    measure: str
    rollouts: float
    before: Cell | None
    cells: list[Cell | None]  # one a set, then the average


@dataclass(frozen=True)
class ScoreTable:
    model: str
    sets: list[str]
    rows: list[ScoreRow]


def score_tables(series: Sequence[Series]) -> list[ScoreTable]:
    """The latest scores. Rows share a table, and compete for bold, if they have the same model, problems and sampling.

    Rewards must come from the same functions too.
    """
    rivals: dict[tuple[str, str, str], list[Series]] = {}
    for one in series:
        if runs := _evaluated(one):
            settings, latest = runs[0].settings, runs[0].evaluations[-1]
            keys = [
                *WHAT_REWARDS,
                *(key for key in settings if key.startswith("tasks.") and key.endswith(WHAT_REWARDS)),
            ]
            functions = [settings.get(key) for key in keys if _is_reward(latest)]
            conditions = [
                [name, *(own.get(kind) for kind in ("problems", *SAMPLING))]
                for name, own in latest.conditions.items()
            ]
            key = settings["model.path"], digest(conditions), repr(functions)
            rivals.setdefault(key, []).append(one)
    tables = []
    for (model, *_), members in rivals.items():
        sets = list(_evaluated(members[0])[0].evaluations[-1].sets)
        rows = [_score_row(one, sets) for one in members]
        for column in range(len(sets) + 1):
            _mark_best(rows, column)
        tables.append(ScoreTable(model, sets, rows))
    return tables


def _evaluated(series: Series) -> list[Run]:
    return [run for run in series.runs if run.evaluations]


def _is_reward(evaluation: Evaluation) -> bool:
    return evaluation.measure in evaluation.rewards


def _score_row(series: Series, sets: Sequence[str]) -> ScoreRow:
    last = [run.evaluations[-1] for run in _evaluated(series)]
    cell = partial(_cell, scale=1, digits=3) if _is_reward(last[0]) else partial(_cell, scale=100, digits=1)
    by_set = [cell([scores.sets[name] for scores in last if name in scores.sets]) for name in sets]
    return ScoreRow(
        series=series,
        measure=last[0].measure,
        rollouts=fmean(scores.rollouts_used for scores in last),
        before=cell([run.untrained.average for run in _evaluated(series) if run.untrained]),
        cells=[*by_set, cell([scores.average for scores in last])],
    )


def _cell(estimates: Sequence[Estimate], scale: int, digits: int) -> Cell | None:
    if not estimates:
        return None
    values, lows, highs = scale * np.array([(e["value"], e["low"], e["high"]) for e in estimates]).T
    deviation = stdev(values.tolist()) if len(values) > 1 else None
    return Cell(fmean(values), fmean(lows), fmean(highs), deviation, digits=digits)


def _mark_best(rows: Sequence[ScoreRow], column: int) -> None:
    """Compared as printed, so that equal figures are equally bold."""
    cells = [(row, cell) for row in rows if (cell := row.cells[column])]
    for row, cell in cells:
        if len(cells) > 1 and all(
            round(cell.value, cell.digits) >= round(other.value, cell.digits) for _, other in cells
        ):
            row.cells[column] = replace(cell, best=True)


def seconds_by_phase(series: Series, stages: bool = False) -> dict[str, float]:
    """The mean over seeds of each phase's total. `stages` adds those before the rewards."""

    def total(metric: str) -> float:
        return fmean(np.nansum(run.metric(metric)) for run in series.runs)

    phases = {phase: total(metric) for phase, metric in STEP_PHASES.items()}
    earlier = {
        "Teacher": total("teacher_seconds"),
        "SFT": fmean(sum(row.get("step_seconds", 0) for row in run.sft) for run in series.runs),
    }
    return phases | {
        "Other": max(0.0, total("step_seconds") - sum(phases.values()) - earlier["Teacher"]),
        "Evaluation": fmean(sum(scores.seconds for scores in run.evaluations) for run in series.runs),
        **(earlier if stages else {}),
    }
