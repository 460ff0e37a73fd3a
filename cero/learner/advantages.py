"""Group-relative advantages."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

STD_EPSILON = 1e-6


def group_advantages(
    rewards: Sequence[float], *, normalize_std: bool, limit: float | None = None
) -> NDArray[np.float64]:
    """Each reward against its group's mean. Equal rewards, a group of one among them, give exact zeros."""
    values = np.asarray(rewards, dtype=np.float64)
    if values.min() == values.max():
        return np.zeros_like(values)
    advantages = values - values.mean()
    if normalize_std:
        advantages /= values.std(ddof=1) + STD_EPSILON
    return advantages if limit is None else advantages.clip(-limit, limit)
