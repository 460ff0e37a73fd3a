"""The search that every arm gets: a climb over the rate and the batch size, on seeds that are not reported."""

from collections.abc import Callable
from statistics import fmean

from benchmarks.study.ledger import Outcome
from benchmarks.study.plan import GROUP_SIZES, Study, Trial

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
        return float(f"{lr * 2 ** (cell[0] / 2):.2g}"), max(2, round(batch * 2.0 ** cell[1]))

    def score(cell: Cell) -> float:
        trials = (
            Trial(study.pool.name, arm, *setting(cell), study.search_budget, s) for s in study.search_seeds
        )
        return fmean(run(trial).accuracy for trial in trials)

    best = climb(score, RATE_MOVES + BATCH_MOVES if study.search_batch else [(2, 0), (-2, 0)])
    return *setting(best), score(best)


def best_grpo(study: Study, run: Run) -> str:
    return max((f"grpo_{size}" for size in GROUP_SIZES), key=lambda arm: tune(study, arm, run)[2])


def best_grpo_with_replay(study: Study, run: Run) -> str:
    """Climbs the group sizes too, from the best one without replay."""
    arms = [f"grpo_{size}_replay" for size in GROUP_SIZES]
    start = arms.index(f"{best_grpo(study, run)}_replay")

    def score(cell: Cell) -> float:
        return tune(study, arms[start + cell[0]], run)[2] if 0 <= start + cell[0] < len(arms) else 0.0

    return arms[start + climb(score, RATE_MOVES)[0]]
