"""The paper's objective: informativeness, the utility, its conjugate and the offline optimum."""

import numpy as np

from cero.allocation.arrays import Floats, Ints


def informativeness(a: Floats, b: Floats) -> Floats:
    """q: the mean of p(1 − p) under Beta(a, b)."""
    return a * b / ((a + b) * (a + b + 1))


def utility(rollouts: Floats | Ints, rate: Floats) -> Floats:
    """U(n) = 1 − exp(−c·n), where the rate c is η·q."""
    return -np.expm1(-rate * rollouts)


def supported_rollouts(slope: Floats, rate: Floats) -> Floats:
    """z*(θ): the conjugate's gradient: the n ≥ 0 at which U's slope has fallen to θ. Infinite at θ = 0."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(rate / slope), 0) / rate


def conjugate(slope: Floats, rate: Floats) -> Floats:
    """U*(θ): the minimum of θ·n − U(n) over n ≥ 0, for θ > 0."""
    rollouts = supported_rollouts(slope, rate)
    return slope * rollouts - utility(rollouts, rate)


def offline_optimum(rate: Floats, budget: int, cap: int) -> Ints:
    """The whole numbers of rollouts, at most `cap` each and `budget` in all, that maximise ΣU for rates > 0.

    U is concave, so the optimum takes the `budget` largest marginal gains. Bisecting for the smallest of
    them gives what handing out one rollout at a time would, at a cost that does not grow with the budget.
    """
    log_first_gain = np.log(-np.expm1(-rate))

    def gains_above(log_gain: float) -> Ints:
        return np.clip(np.ceil((log_first_gain - log_gain) / rate), 0, cap).astype(np.int64)

    low, high = float((log_first_gain - rate * cap).min()) - 1, float(log_first_gain.max())
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if gains_above(middle).sum() > budget else (low, middle)
    counts = gains_above(high)
    tied = gains_above(low) - counts
    return counts + np.diff(np.minimum(np.cumsum(tied), budget - counts.sum()), prepend=0)
