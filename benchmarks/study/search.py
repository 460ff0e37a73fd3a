"""The search that every arm gets: a climb over the learning rate, on seeds that are not reported."""

from collections.abc import Callable
from statistics import fmean

from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import GROUP_SIZES, GRPO, GRPO_ROWS, SEARCH_SEEDS, SEEDS, TASKS, Trial, budgets

Run = Callable[[Trial], Outcome]
Lookup = Callable[[Trial], Outcome | None]


class NotRunError(LookupError):
    """The ledger lacks a run."""


def insisting(lookup: Lookup) -> Run:
    def run(trial: Trial) -> Outcome:
        if (outcome := lookup(trial)) is None:
            raise NotRunError(trial)
        return outcome

    return run


def climb(score: Callable[[int], float]) -> int:
    """A step that beats both of its neighbours. The line has no end, so the best lies inside what was tried."""
    best = 0
    while (better := max((best, best + 1, best - 1), key=score)) != best:
        best = better
    return best


def tune(task: str, arm: str, run: Run, budget: int | None = None) -> tuple[float, float]:
    """The arm's rate, to a factor of √2, and the accuracy that it gave in the search."""

    def rate(step: int) -> float:
        return float(f"{TASKS[task][1] * 2 ** (step / 2):.2g}")

    def score(step: int) -> float:
        return fmean(
            run(Trial(task, arm, rate(step), budget or budgets(arm)[1], seed)).accuracy
            for seed in SEARCH_SEEDS
        )

    best = climb(score)
    return rate(best), score(best)


def tuned_trial(task: str, row: str, run: Run) -> Trial:
    """The row's arm as its search leaves it, at the middle budget and the first seed."""
    arms = [row.replace(GRPO, f"{GRPO}_{size}") for size in GROUP_SIZES] if row in GRPO_ROWS else [row]
    arm = max(arms, key=lambda arm: tune(task, arm, run)[1])
    return Trial(task, arm, tune(task, arm, run)[0], budgets(arm)[1], SEEDS[0])
