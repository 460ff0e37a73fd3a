"""Up to format 3, the posterior baseline did not keep each task's lowest and highest reward."""

from collections.abc import Mapping

import numpy as np

from cero.batch.tasks import load_by_task, store_by_task


def with_extremes(state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The mean rewards of a failure and of a success stand in for them. They show whether rewards have differed."""
    extremes = {}
    for task, totals in load_by_task("by_outcome", state).items():
        means = [total / count for total, count in totals if count > 0]
        if means:
            extremes[task] = np.array([min(means), max(means)])
    return store_by_task("extremes", extremes) | dict(state)
