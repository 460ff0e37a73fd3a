"""The search that every arm gets: a climb over the learning rate, on seeds that are not reported."""

from collections.abc import Callable
from statistics import fmean

import numpy as np

from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import (
    AUTO,
    EPOCHS,
    GROUP_SIZES,
    GRPO,
    RECIPE,
    SEARCH_SEEDS,
    SEEDS,
    SLOW_TASKS,
    TASKS,
    Trial,
    budgets,
    search_budget,
)

TIE = 0.5  # points of accuracy. Of two rates that are this close, the lower keeps more variety
MOST_STEPS_DOWN = 3
REACH = 2  # a score from one or two seeds is noisy, and one dip must not end a climb
Run = Callable[[Trial], Outcome]


def climb(score: Callable[[int], float], reach: int = REACH) -> int:
    """A step that beats all within `reach` of it. The line has no end, so the best lies inside what was tried."""
    best, moves = 0, sorted(range(reach, -reach - 1, -1), key=abs)  # a tie goes to the shortest move
    while (better := max((best + move for move in moves), key=score)) != best:
        best = better
    return best


def tune(task: str, arm: str, run: Run) -> tuple[float, float]:
    """The arm's rate, to a factor of √2, and the accuracy that it gave in the search."""
    rate = _rate(task, _best_step(task, arm, run))
    return rate, _mean(task, arm, rate, run)


def tuned_trial(task: str, row: str, run: Run) -> Trial:
    """The row's arm as its search leaves it, at the search's budget and the first seed."""
    if row == AUTO:  # no search of its own: it is one setting added to tuned GRPO
        plain = tuned_trial(task, GRPO, run)
        return Trial(task, arm := row.replace(GRPO, plain.arm), plain.lr, search_budget(task, arm), SEEDS[0])
    arm = _best_group_size(task, row, run) if row.startswith(GRPO) else row
    step = _best_step(task, arm, run)
    if row == RECIPE:  # a saving has to keep pass@16, so the recipe gives up accuracy for it
        best, below = (_mean(task, arm, _rate(task, each), run) for each in (step, step - 1))
        step -= below > best - TIE
        lower = range(step, step - MOST_STEPS_DOWN - 1, -1)
        step = next((each for each in lower if _keeps_variety(task, arm, _rate(task, each), run)), step)
    return Trial(task, arm, _rate(task, step), search_budget(task, arm), SEEDS[0])


def _keeps_variety(task: str, arm: str, rate: float, run: Run) -> bool:
    """Whether its pass@16 is no lower than tuned GRPO's at the same accuracy."""
    rival, measures = tuned_trial(task, GRPO, run), ("accuracy", "pass_at_16")
    curve = [
        [_mean(task, rival.arm, rival.lr, run, m, n) for n in budgets(task, rival.arm)] for m in measures
    ]
    accuracy, passing = (_mean(task, arm, rate, run, measure) for measure in measures)
    return bool(passing >= np.interp(accuracy, curve[0], curve[1]))


def _best_step(task: str, arm: str, run: Run) -> int:
    first, stride = 0, 1
    if arm.endswith(EPOCHS):  # GRPO begins at its rate on all the prompts, and the others at GRPO's
        leader = GRPO if arm.startswith(GRPO) else GRPO + EPOCHS
        first = _best_step(task, _best_group_size(task, leader, run), run)
        stride = REACH if task in SLOW_TASKS else 1
    moves = climb(lambda move: _mean(task, arm, _rate(task, first + stride * move), run), REACH // stride)
    return first + stride * moves


def _rate(task: str, step: int) -> float:
    return float(f"{TASKS[task][1] * 2 ** (step / 2):.2g}")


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
        place = max(near, key=lambda other: _mean(task, arms[other], rate, run))
    return arms[max(sorted(tried), key=lambda place: tune(task, arms[place], run)[1])]


def _mean(
    task: str, arm: str, rate: float, run: Run, measure: str = "accuracy", budget: int | None = None
) -> float:
    trials = (Trial(task, arm, rate, budget or search_budget(task, arm), seed) for seed in SEARCH_SEEDS)
    return fmean(getattr(run(trial), measure) for trial in trials)
