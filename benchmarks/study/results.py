"""From run folders to the per-seed data file, and from that to each arm's figures."""

import csv
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from pathlib import Path

import numpy as np

from benchmarks.study.plan import BASELINE, Run
from cero.report.runs import Floats
from cero.runtime import run_folder as files
from cero.runtime.run_folder import RunFolder

STUDENT_T_95 = {2: 12.706, 3: 4.303, 4: 3.182, 5: 2.776}  # by the number of seeds


@dataclass(frozen=True)
class Point:
    """One evaluation of one run."""

    study: str
    arm: str
    seed: int
    step: int
    rollouts: int
    seconds: float  # of training so far, without start-up, evaluation and checkpoints
    accuracy: float
    effective_prompt_ratio: float  # the mean over the steps since the evaluation before


Seeds = list[list[Point]]


def read_points(run: Run, root: Path) -> Iterator[Point]:
    folder, before = RunFolder(root / run.name), 0
    steps = folder.read_rows(files.METRICS)
    for row in folder.read_rows(files.EVALS):
        ratios = [step["effective_prompt_ratio"] for step in steps[before : row["step"]]] or [np.nan]
        before = row["step"]
        seconds = sum(step["step_seconds"] for step in steps[:before])
        measures = round(seconds, 2), round(row["accuracy"], 4), round(float(np.mean(ratios)), 3)
        yield Point(run.study.name, run.arm, run.seed, before, row["rollouts_used"], *measures)


def write_points(points: Sequence[Point], path: Path) -> None:
    with path.open("w", newline="") as file:
        rows = [[field.name for field in fields(Point)], *map(astuple, points)]
        csv.writer(file, lineterminator="\n").writerows(rows)


def by_arm(points: Sequence[Point], study: str) -> dict[str, Seeds]:
    arms: dict[str, dict[int, list[Point]]] = defaultdict(lambda: defaultdict(list))
    for point in points:
        if point.study == study:
            arms[point.arm][point.seed].append(point)
    return {arm: list(seeds.values()) for arm, seeds in arms.items()}


def curves(seeds: Seeds, measure: str) -> tuple[Floats, Floats]:
    """A grid of rollouts spent, and each seed's measure along it: [seeds, grid]."""
    lines = [np.array([(p.rollouts, getattr(p, measure)) for p in seed], float) for seed in seeds]
    lines = [line[np.isfinite(line[:, 1])] for line in lines]
    grid = np.unique(np.concatenate([line[:, 0] for line in lines]))
    return grid, np.array([np.interp(grid, *line.T) for line in lines])


def first_crossing(x: Floats, y: Floats, target: float) -> float | None:
    """Where the line through these points first reaches the target."""
    reached = np.flatnonzero(y >= target - 1e-9)
    if not len(reached):
        return None
    segment = slice(max(0, reached[0] - 1), reached[0] + 1)
    return float(np.interp(target, y[segment], x[segment]))


def mean_and_margin(values: Floats) -> tuple[float, float]:
    """The margin is half of the 95% interval of the mean over seeds."""
    return float(values.mean()), float(STUDENT_T_95[len(values)] * values.std(ddof=1) / len(values) ** 0.5)


def table(arms: dict[str, Seeds]) -> str:
    finals = {arm: np.array([100 * seed[-1].accuracy for seed in seeds]) for arm, seeds in arms.items()}
    target, needed = finals[BASELINE].mean() / 100, {}
    for arm, seeds in arms.items():
        grid, accuracies = curves(seeds, "accuracy")
        needed[arm] = first_crossing(grid, accuracies.mean(axis=0), target)
    lines = [
        "| Arm | Effective prompts | Final accuracy, % | Against `uniform` | Rollouts to reach it | Saving | Seconds |",
        "| --- " * 7 + "|",
    ]
    for arm, seeds in arms.items():
        ratio = np.mean([_mean_ratio(seed) for seed in seeds])
        final = "{:.1f} ± {:.1f}".format(*mean_and_margin(finals[arm]))
        lead = "{:+.1f} ± {:.1f}".format(*mean_and_margin(finals[arm] - finals[BASELINE]))
        reach, baseline = needed[arm], needed[BASELINE]
        cost = "not reached | | "
        if reach and baseline:
            grid, seconds = curves(seeds, "seconds")
            cost = (
                f"{reach:,.0f} | {baseline / reach:.2f}× | {np.interp(reach, grid, seconds.mean(axis=0)):.0f}"
            )
        lines.append(f"| `{arm}` | {ratio:.2f} | {final} | {'' if arm == BASELINE else lead} | {cost} |")
    return "\n".join(lines)


def _mean_ratio(seed: Sequence[Point]) -> float:
    steps = np.diff([point.step for point in seed])
    return float(np.average([point.effective_prompt_ratio for point in seed[1:]], weights=steps))
