"""How fast a belief about pass rates goes stale, judged by how well it predicts the next outcomes."""

import numpy as np

from cero.allocation.arrays import Floats

RETENTIONS = np.linspace(1, 0.1, 10)  # the shares of its evidence that a belief may keep in an epoch
DOUBT = 2.0  # nats by which ageing must predict better than none
MOST_EVIDENCE = 1e6  # rollouts. Beyond this, rounding would pass for a difference between retentions


def fit_of_retentions(prior: tuple[float, float], old: Floats, new: Floats) -> Floats:
    """The log-likelihood of the new outcomes under each retention. Both are [2, prompt]: wins and losses."""
    from scipy.special import betaln

    revisited = old.any(axis=0) & new.any(axis=0)
    old, (wins, losses) = old[:, revisited], new[:, revisited]
    old = old / np.maximum(1, old.sum(axis=0) / MOST_EVIDENCE)
    beliefs = ((prior[0] + kept * old[0], prior[1] + kept * old[1]) for kept in RETENTIONS)
    return np.array([(betaln(a + wins, b + losses) - betaln(a, b)).sum() for a, b in beliefs])


def best_retention(fits: Floats) -> float:
    return float(RETENTIONS[fits.argmax()]) if fits.max() > fits[0] + DOUBT else 1.0


def leaning_to_hard(a: Floats, b: Floats, power: float) -> Floats:
    """The mean of p(1 − p)^power under Beta(a, b), scaled to peak at 1/4. With a power of 1 it is q."""
    from scipy.special import poch

    peak = power**power / (1 + power) ** (1 + power)
    return a * poch(b, power) / poch(a + b, power + 1) / (4 * peak)
