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
        return _accuracy(task, arm, rate(step), run, budget)

    best = climb(score)
    return rate(best), score(best)


def tuned_trial(task: str, row: str, run: Run) -> Trial:
    """The row's arm as its search leaves it, at the middle budget and the first seed."""
    arm = _best_group_size(task, row, run) if row in GRPO_ROWS else row
    return Trial(task, arm, tune(task, arm, run)[0], budgets(arm)[1], SEEDS[0])


def _best_group_size(task: str, row: str, run: Run) -> str:
    """Plain GRPO tunes every size. A variant climbs from that size, and tries a neighbour at its present rate."""
    arms = [row.replace(GRPO, f"{GRPO}_{size}") for size in GROUP_SIZES]
    if row == GRPO:
        return max(arms, key=lambda arm: tune(task, arm, run)[1])
    place = arms.index(row.replace(GRPO, _best_group_size(task, GRPO, run)))
    tried = set()
    while place not in tried:
        tried.add(place)
        rate, _ = tune(task, arms[place], run)
        near = [other for other in (place, place - 1, place + 1) if 0 <= other < len(arms)]
        place = max(near, key=lambda other: _accuracy(task, arms[other], rate, run))
    return arms[max(sorted(tried), key=lambda place: tune(task, arms[place], run)[1])]


def _accuracy(task: str, arm: str, rate: float, run: Run, budget: int | None = None) -> float:
    return fmean(run(Trial(task, arm, rate, budget or budgets(arm)[1], seed)).accuracy for seed in SEARCH_SEEDS)
