"""The numbers behind the plots. A curve's size does not grow with the steps or the prompts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cero.report.runs import Floats
from cero.report.series import Series

MAX_POINTS = 60
PASS_RATE_BINS = 10


@dataclass(frozen=True)
class Curve:
    x: Floats
    y: Floats
    low: Floats
    high: Floats


def accuracy_curve(series: Series, measure: str = "average") -> Curve | None:
    """`measure` is a field of Evaluation. The band is the range of the seeds, or a lone run's 95% interval."""
    points = [
        [
            (e.rollouts_used, s["value"], s["low"], s["high"])
            for e in run.evaluations
            if (s := getattr(e, measure))
        ]
        for run in series.runs
    ]
    lines = [Curve(*np.array(each).T) for each in points if each]
    if len(series.runs) == 1 and lines:
        return lines[0]
    return _mean_curve([(line.x, line.y) for line in lines], series.finished)


def metric_curve(series: Series, metric: str) -> Curve | None:
    """Against rollouts spent."""
    lines = [_line(run.steps, "rollouts_used", metric) for run in series.runs]
    return _mean_curve(list(filter(None, lines)), series.finished)


def task_share_curve(series: Series, task: str) -> Curve | None:
    """The task's share of all rollouts so far."""
    lines = []
    for run in (run for run in series.runs if task in run.tasks):
        sums = {name: np.nancumsum(run.metric(f"source/{name}/rollouts")) for name in run.tasks}
        shares = sums[task] / sum(sums.values())
        rows = [{"x": x, "y": y} for x, y in zip(run.metric("rollouts_used"), shares, strict=True)]
        lines.append(_line(rows, "x", "y"))
    return _mean_curve(list(filter(None, lines)), series.finished)


def sft_curve(series: Series, metric: str) -> Curve | None:
    """Against the passes over the SFT examples."""
    lines = [_line(run.sft, "sft_epoch", metric) for run in series.runs]
    return _mean_curve(list(filter(None, lines)), series.finished)


def spending_curve(series: Series) -> Curve | None:
    """The share of the budget spent, against the step."""
    lines = [
        (np.append(0, run.metric("step")), np.append(0, run.metric("rollouts_used")) / run.budget)
        for run in series.runs
        if run.steps
    ]
    return _mean_curve(lines, series.finished)


def allocation_curve(series: Series) -> Curve | None:
    """The mean rollouts of a sampled prompt, against its pass rate to the nearest tenth."""
    rollouts = np.concatenate([run.rollouts[run.rollouts > 0] for run in series.runs])
    successes = np.concatenate([run.successes[run.rollouts > 0] for run in series.runs])
    if not len(rollouts):
        return None
    rates = np.round(successes / rollouts * PASS_RATE_BINS) / PASS_RATE_BINS
    x = np.unique(rates)
    y = np.array([rollouts[rates == rate].mean() for rate in x])
    return Curve(x, y, y, y)


def calibration_curve(series: Series) -> Curve | None:
    """The pass rate that followed, against the one predicted, by tenths. The band is two standard errors."""
    rollouts, successes, predicted = np.concatenate([run.forecasts for run in series.runs]).T
    if not len(rollouts):
        return None
    _, bins = np.unique(np.minimum(predicted * PASS_RATE_BINS // 1, PASS_RATE_BINS - 1), return_inverse=True)
    count = np.bincount(bins, rollouts)
    x, y = np.bincount(bins, rollouts * predicted) / count, np.bincount(bins, successes) / count
    margin = 2 * np.sqrt(y * (1 - y) / count)
    return Curve(x, y, (y - margin).clip(0), (y + margin).clip(max=1))


def _line(rows: Sequence[Mapping[str, Any]], x_name: str, y_name: str) -> tuple[Floats, Floats] | None:
    """Neighbouring rows are averaged where there are too many to draw."""
    points = np.array([(row.get(x_name), row.get(y_name)) for row in rows], np.float64).reshape(-1, 2)
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return None
    x, y = np.array([part.mean(axis=0) for part in np.array_split(points, min(len(points), MAX_POINTS))]).T
    return x, y


def _mean_curve(lines: Sequence[tuple[Floats, Floats]], finished: bool) -> Curve | None:
    """The same seeds at every point: a finished one keeps its last value, an unfinished one ends the curve."""
    if not lines:
        return None
    end = (max if finished else min)(x[-1] for x, _ in lines)
    grid = np.unique(np.concatenate([x[x <= end] for x, _ in lines]))
    points = min(MAX_POINTS, max(len(x[x <= end]) for x, _ in lines))
    if len(grid) > points:
        grid = np.linspace(end, grid[0], points)[::-1]
    values = np.array([np.interp(grid, x, y) for x, y in lines])
    return Curve(grid, values.mean(axis=0), values.min(axis=0), values.max(axis=0))
