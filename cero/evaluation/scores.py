"""avg@k and pass@k, with 95% intervals."""

import math
from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from cero.records import Estimate
from cero.records import accuracy as accuracy

Z_95 = 1.959964


class Scores(TypedDict):
    """Each maps a measure, such as `avg@16` or `pass@4`, to its estimate."""

    sets: dict[str, dict[str, Estimate]]
    average: dict[str, Estimate]


def pass_at_k(samples: int, successes: int, k: int) -> float:
    """The unbiased estimate of the chance that one of k responses is right."""
    return 1 - math.comb(samples - successes, k) / math.comb(samples, k)


def score_sets(
    successes: Mapping[str, Sequence[int]], samples: int, trials: Mapping[str, Sequence[int]] | None = None
) -> Scores:
    """From each set's successes a problem. The average weighs sets equally, as the paper's does.

    `trials` gives each problem's scored responses, where those may be fewer than `samples`.
    """
    tried = trials or {name: [samples] * len(wins) for name, wins in successes.items()}
    sizes = sorted({2**power for power in range(samples.bit_length())} | {samples})
    measures = {f"avg@{samples}": 1} | {f"pass@{k}": k for k in sizes}
    by_problem = {
        measure: {
            name: np.array(
                [pass_at_k(n, won, min(k, n)) for won, n in zip(wins, tried[name], strict=True) if n]
            )
            for name, wins in successes.items()
        }
        for measure, k in measures.items()
    }
    return {
        "sets": {
            name: {m: estimate([values[name]]) for m, values in by_problem.items()} for name in successes
        },
        "average": {measure: estimate(list(values.values())) for measure, values in by_problem.items()},
    }


def estimate(sets: Sequence[NDArray[np.float64]]) -> Estimate:
    """The mean of the sets' means, with a Wilson interval.

    Samples of one problem are not independent, so the interval takes the number of trials that would give
    the variance seen between problems, and no fewer than the number of problems.
    """
    mean = float(np.mean([values.mean() for values in sets]))
    variance = sum(values.var(ddof=1) / len(values) for values in sets if len(values) > 1) / len(sets) ** 2
    trials = len(sets) ** 2 / sum(1 / len(values) for values in sets)
    if variance > 1e-12:
        trials = max(trials, mean * (1 - mean) / float(variance))
    spread = Z_95**2 / trials
    centre = (mean + spread / 2) / (1 + spread)
    radius = math.sqrt(spread * mean * (1 - mean) + spread**2 / 4) / (1 + spread)
    return {
        "value": mean,
        "low": max(0.0, min(mean, centre - radius)),
        "high": min(1.0, max(mean, centre + radius)),
    }


def format_scores(scores: Scores) -> str:
    measures = list(scores["average"])
    shown = (measures[0], measures[-1])
    rows = [*scores["sets"].items(), *([("average", scores["average"])] if len(scores["sets"]) > 1 else [])]
    width = max(len(name) for name, _ in rows)
    return "\n".join(
        f"  {name:<{width}}"
        + "".join(f"  {m} {row[m]['value']:6.1%} [{row[m]['low']:.1%}, {row[m]['high']:.1%}]" for m in shown)
        for name, row in rows
    )
