"""From each arm's runs to its saving, and what that costs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import SEEDS, Trial, budgets
from benchmarks.study.search import Run, tuned_trial


@dataclass(frozen=True)
class Arm:
    trial: Trial
    budgets: Sequence[int]
    outcomes: list[list[Outcome]]  # [budget][seed]

    def measure(self, name: str) -> np.ndarray:
        return np.array([[getattr(outcome, name) for outcome in row] for row in self.outcomes], float)


def train_arm(task: str, row: str, run: Run) -> Arm:
    trial = tuned_trial(task, row, run)
    spent = budgets(task, trial.arm)
    return Arm(trial, spent, [[run(replace(trial, budget=n, seed=seed)) for seed in SEEDS] for n in spent])


def budget_to_reach(budgets: Sequence[int], accuracies: np.ndarray, target: float) -> float:
    """Interpolated in the budget's logarithm. A curve that starts above the target is given its smallest budget."""
    first = int(np.argmax(accuracies >= target))
    segment = slice(max(0, first - 1), first + 1)
    return float(np.exp(np.interp(target, accuracies[segment], np.log(budgets)[segment])))


def equal_budgets(baseline: Arm, arm: Arm) -> list[float]:
    """What each arm's mean curve needs for the highest accuracy that both end at or above."""
    curves = [(side.budgets, side.measure("accuracy").mean(1)) for side in (baseline, arm)]
    target = min(curve[-1] for _, curve in curves)
    return [budget_to_reach(*curve, target) for curve in curves]


def saving(baseline: Arm, arm: Arm) -> float:
    """The ratio of budgets at equal accuracy."""
    theirs, ours = equal_budgets(baseline, arm)
    return theirs / ours


def passing_lead(baseline: Arm, arm: Arm) -> float:
    """The arm's pass@16 less the baseline's, at the accuracy at which the saving is read."""
    theirs, ours = (
        np.interp(np.log(budget), np.log(side.budgets), side.measure("pass_at_16").mean(1))
        for side, budget in zip((baseline, arm), equal_budgets(baseline, arm), strict=True)
    )
    return float(ours - theirs)


def work_ratio(baseline: Arm, arm: Arm) -> float:
    """The arm's work in the learner over the baseline's, at equal accuracy."""
    works = []
    for side, budget in zip((baseline, arm), equal_budgets(baseline, arm), strict=True):
        # A forward pass alone is a third of a forward and a backward pass.
        work = side.measure("learner_tokens") + side.measure("feature_tokens") / 3
        works.append(np.interp(budget, side.budgets, work.mean(1)))
    return float(works[1] / works[0])
