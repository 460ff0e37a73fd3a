"""A Beta prior on each prompt's pass rate, predicted from the prompt's features.

With m = sigmoid(w·x + w0), the prior is Beta(κ·m, κ·(1 − m)). The parameters are one vector: w, w0, ln κ.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cero.allocation.arrays import Floats

Features = NDArray[np.float32]  # [prompt, dimension]

WEIGHT_SPREAD = 3.0  # w ~ N(0, 3²), w0 ~ N(0, 1), ln κ ~ N(ln 2, 1)
LOG_STRENGTH = math.log(2)
LOG_STRENGTH_RANGE = 6.0
LARGEST_LOGIT = 15.0
MOST_DIMENSIONS = 512
MOST_EVALUATIONS = 12  # each fit goes on from the last, so none has to converge
ROWS_AT_ONCE = 4096


def compress(raw: NDArray[np.floating]) -> Features:
    """Standardised, divided by √d, and turned onto the principal axes, of which the largest are kept.

    The prior on w is round, so turning changes no prediction. It lets the fit scale each axis by itself.
    """
    from scipy.linalg import eigh

    size, width = raw.shape
    blocks = [raw[start : start + ROWS_AT_ONCE] for start in range(0, size, ROWS_AT_ONCE)]
    mean = raw.mean(axis=0, dtype=np.float64)
    spread = np.sqrt(sum(np.square(block - mean).sum(axis=0) for block in blocks) / size)
    # Rounding noise in a dimension that never varies must not be blown up into a feature.
    scale = np.where(spread > 1e-5 * np.abs(mean), 1 / (spread * math.sqrt(width) + 1e-30), 0)

    def standard(block: NDArray[np.floating]) -> Features:
        return ((block - mean) * scale).astype(np.float32)

    covariance = np.zeros((width, width), np.float32)
    for block in map(standard, blocks):
        covariance += block.T @ block
    _, axes = eigh(covariance, subset_by_index=(width - min(width, size, MOST_DIMENSIONS), width - 1))
    return np.concatenate([standard(block) @ axes for block in blocks])


def starting_parameters(dimensions: int) -> Floats:
    """Beta(1, 1) for every prompt."""
    return np.append(np.zeros(dimensions + 1), LOG_STRENGTH)


def predict(parameters: Floats, features: Features) -> tuple[Floats, float]:
    """m for each prompt, and κ."""
    logits = (features @ parameters[:-2].astype(np.float32)).astype(np.float64) + parameters[-2]
    return 1 / (1 + np.exp(-logits.clip(-LARGEST_LOGIT, LARGEST_LOGIT))), math.exp(parameters[-1])


def negative_log_posterior(
    parameters: Floats, features: Features, successes: Floats, failures: Floats
) -> tuple[float, Floats]:
    """Under the beta-binomial likelihood, up to a constant, with its gradient."""
    from scipy.special import betaln, digamma

    mean, strength = predict(parameters, features)
    a, b = strength * mean, strength * (1 - mean)
    likelihood = (betaln(a + successes, b + failures) - betaln(a, b)).sum()
    shared = digamma(strength) - digamma(strength + successes + failures)
    by_a = digamma(a + successes) - digamma(a) + shared
    by_b = digamma(b + failures) - digamma(b) + shared
    by_logit = (by_a - by_b) * a * (1 - mean)
    gradient = np.append(by_logit.astype(np.float32) @ features, [by_logit.sum(), by_a @ a + by_b @ b])
    offset, precision = parameters - starting_parameters(features.shape[1]), _precision(features)
    return float(precision @ offset**2 / 2 - likelihood), precision * offset - gradient


def fit(parameters: Floats, features: Features, successes: Floats, failures: Floats) -> Floats:
    """A few L-BFGS steps from `parameters` towards the most probable ones."""
    from scipy.optimize import Bounds, minimize

    # Roughly 1/√curvature, which makes the problem round.
    sizes = np.append(np.einsum("ij,ij->j", features, features), [len(features)] * 2)
    unit = 1 / np.sqrt(_precision(features) + sizes / 5)

    def objective(scaled: Floats) -> tuple[float, Floats]:
        value, gradient = negative_log_posterior(scaled * unit, features, successes, failures)
        return value, gradient * unit

    reach = np.append(np.full(len(unit) - 1, np.inf), LOG_STRENGTH_RANGE) / unit
    result = minimize(
        objective,
        parameters / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(-reach, reach),
        options={"maxfun": MOST_EVALUATIONS, "ftol": 1e-5},
    )
    return result.x * unit


def _precision(features: Features) -> Floats:
    return np.append(np.full(features.shape[1], WEIGHT_SPREAD**-2), [1.0, 1.0])
