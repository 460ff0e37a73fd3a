"""From the runs' curves to each method's saving, and what that costs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.pretrained.ledger import Curve
from benchmarks.pretrained.plan import OTHER_SEEDS, SCHEDULES, SEEDS, Trial
from benchmarks.pretrained.search import Run, best_rate

HIGHEST_COMPARED = 90.0  # above it the curves are so flat that noise decides where they cross


@dataclass(frozen=True)
class Arm:
    """A method on a task, with a curve for each seed."""

    trial: Trial  # the first seed's
    curves: Sequence[Curve]

    def by_seed(self, measure: str) -> np.ndarray:
        return np.array([[getattr(point, measure) for point in curve] for curve in self.curves], float)

    def mean(self, measure: str) -> np.ndarray:
        return self.by_seed(measure).mean(axis=0)

    def on_reaching(self, accuracy: float, measure: str) -> float:
        """The measure where the mean curve first has that accuracy. Evaluations are joined by lines."""
        accuracies = self.mean("accuracy")
        first = int(np.flatnonzero(accuracies >= accuracy)[0])
        segment = slice(max(0, first - 1), first + 1)
        return float(np.interp(accuracy, accuracies[segment], self.mean(measure)[segment]))

    def accuracies_at(self, rollouts: float) -> list[float]:
        """By seed."""
        spent = self.mean("rollouts")
        return [float(np.interp(rollouts, spent, accuracies)) for accuracies in self.by_seed("accuracy")]


def arms_of(task: str, run: Run) -> dict[str, Arm]:
    rate = best_rate(task, run)
    arms = {}
    for method in SCHEDULES[task]:
        trials = [Trial(task, method, rate, seed) for seed in OTHER_SEEDS.get((task, method), SEEDS)]
        arms[method] = Arm(trials[0], [run(trial) for trial in trials])
    return arms


def common_accuracy(*arms: Arm) -> float:
    """The highest at or above which all end."""
    return min(HIGHEST_COMPARED, *(float(arm.mean("accuracy")[-1]) for arm in arms))
