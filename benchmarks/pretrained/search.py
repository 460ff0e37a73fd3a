"""GRPO's learning rate, searched on a seed that is not reported. The other methods take it as it is."""

from collections.abc import Callable
from statistics import fmean

from benchmarks.pretrained.ledger import Curve
from benchmarks.pretrained.plan import FIRST_RATE, GRPO, SEARCH_SEED, Trial
from benchmarks.study.search import climb

Run = Callable[[Trial], Curve]


def best_rate(task: str, run: Run) -> float:
    """To a factor of 2, by the mean accuracy over the run, since several rates may end near 100%."""

    def score(step: int) -> float:
        curve = run(Trial(task, GRPO, _rate(step), SEARCH_SEED))
        return fmean(point.accuracy for point in curve)

    return _rate(climb(score, reach=1))


def _rate(step: int) -> float:
    return FIRST_RATE * 2.0**step
