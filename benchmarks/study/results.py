"""From each arm's runs to its saving, and what that costs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import FEW_ROWS, ROWS, SEEDS, Trial, budgets
from benchmarks.study.search import Lookup, NotRunError, Run, insisting, tuned_trial

RESAMPLES = 1000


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


def finished_arms(task: str, lookup: Lookup, rows: Sequence[str] = ()) -> dict[str, Arm]:
    arms = {}
    for row in rows or FEW_ROWS.get(task, ROWS):
        with suppress(NotRunError):
            arms[row] = train_arm(task, row, insisting(lookup))
    return arms


def budget_to_reach(budgets: Sequence[int], accuracies: np.ndarray, target: float) -> float:
    """Interpolated in the budget's logarithm. A curve that starts above the target is given its smallest budget."""
    first = int(np.argmax(accuracies >= target))
    segment = slice(max(0, first - 1), first + 1)
    return float(np.exp(np.interp(target, accuracies[segment], np.log(budgets)[segment])))


def equal_budgets(baseline: Arm, arm: Arm, seeds: Any = slice(None)) -> list[float]:
    """What each arm's mean curve needs for the highest accuracy that both end at or above."""
    curves = [(side.budgets, side.measure("accuracy")[:, seeds].mean(1)) for side in (baseline, arm)]
    target = min(curve[-1] for _, curve in curves)
    return [budget_to_reach(*curve, target) for curve in curves]


def saving(baseline: Arm, arm: Arm) -> tuple[float, float, float]:
    """The ratio of budgets at equal accuracy, with a 95% interval from resampling the seeds."""
    count = len(arm.outcomes[0])
    draws = [np.arange(count), *np.random.default_rng(0).integers(count, size=(RESAMPLES, count))]
    needed = (equal_budgets(baseline, arm, seeds) for seeds in draws)
    value, *resampled = (theirs / ours for theirs, ours in needed)
    low, high = np.quantile(resampled, [0.025, 0.975])
    return float(value), float(low), float(high)


def passing_lead(baseline: Arm, arm: Arm) -> float:
    """The arm's pass@16 less the baseline's, at the accuracy at which the saving is read."""
    theirs, ours = (
        np.interp(np.log(budget), np.log(side.budgets), side.measure("pass_at_16").mean(1))
        for side, budget in zip((baseline, arm), equal_budgets(baseline, arm), strict=True)
    )
    return float(ours - theirs)


def cost_ratios(baseline: Arm, arm: Arm) -> tuple[float, float]:
    """The arm's generated tokens and its learner's work over the baseline's, at equal accuracy."""
    needed = equal_budgets(baseline, arm)
    costs = []
    for side, budget in zip((baseline, arm), needed, strict=True):
        # A forward pass alone is a third of a forward and a backward pass.
        work = side.measure("learner_tokens") + side.measure("feature_tokens") / 3
        costs.append(
            [
                np.interp(budget, side.budgets, each.mean(1))
                for each in (side.measure("generated_tokens"), work)
            ]
        )
    return costs[1][0] / costs[0][0], costs[1][1] / costs[0][1]


def break_even(generation: float, learner: float) -> float | None:
    """The share of the baseline's time in generation above which the arm is quicker. None if it never is."""
    if generation >= 1:
        return None
    return max(0.0, (learner - 1) / (learner - generation)) if learner > 1 else 0.0
