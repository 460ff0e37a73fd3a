"""The search that every arm gets: a climb over the rate and the batch size, on seeds that are not reported."""

from collections.abc import Callable
from statistics import fmean

from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import BEST, GROUP_SIZES, Study, Trial, smallest_batch

Run = Callable[[Trial], Outcome]
Cell = tuple[int, int]  # factors of √2 in the rate and of 2 in the batch size, from the study's start
# The best rate grows about as the root of the batch size, so a change of size takes the rate with it.
RATE_MOVES, BATCH_MOVES = [(1, 0), (-1, 0)], [(1, 1), (-1, -1)]


def climb(score: Callable[[Cell], float], moves: list[Cell]) -> Cell:
    """A cell that beats each of its neighbours. The grid has no edge, so the best lies inside what was tried."""
    best = (0, 0)
    while True:
        around = [best, *((best[0] + rate, best[1] + size) for rate, size in moves)]
        if (better := max(around, key=score)) == best:
            return best
        best = better


def tune(study: Study, arm: str, run: Run) -> tuple[float, int, float]:
    """The arm's rate and batch size, and the accuracy that they gave in the search."""

    def setting(cell: Cell) -> tuple[float, int]:
        lr, batch = study.start
        return float(f"{lr * 2 ** (cell[0] / 2):.2g}"), max(
            smallest_batch(arm), round(batch * 2.0 ** cell[1])
        )

    def score(cell: Cell) -> float:
        trials = (
            Trial(study.pool.name, arm, *setting(cell), study.search_budget, s, study.engine)
            for s in study.search_seeds
        )
        return fmean(run(trial).accuracy for trial in trials)

    best = climb(score, RATE_MOVES + BATCH_MOVES if study.search_batch else [(2, 0), (-2, 0)])
    return *setting(best), score(best)


def best_grpo(study: Study, run: Run) -> str:
    return max((f"grpo_{size}" for size in GROUP_SIZES), key=lambda arm: tune(study, arm, run)[2])


def tuned_trial(study: Study, arm: str, run: Run) -> Trial:
    """The arm as its search leaves it, at the first budget and seed."""
    arm = arm.replace(BEST, best_grpo(study, run)) if BEST in arm else arm
    lr, batch, _ = tune(study, arm, run)
    return Trial(study.pool.name, arm, lr, batch, study.budgets[0], study.seeds[0], study.engine)
