"""Successes for `cero_learned` from a reward that has no natural threshold, such as a judge's score."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cero.batch.tasks import by_task, load_by_task, store_by_task
from cero.records import Group

RECENT_ROLLOUTS = 1024


class RelativeOutcomes:
    def __init__(self) -> None:
        # By task: each rollout's deciding value, and whether that met the threshold.
        self._recent = {0: np.zeros((0, 2))}

    def relabel(self, groups: Sequence[Group], tasks: Container[int] = (0,)) -> list[Group]:
        """Only the groups of these tasks, and each by its own task's scores."""
        bars = {task: self._bar(task, own) for task, own in by_task(groups).items() if task in tasks}
        return [group if (bar := bars.get(group.task)) is None else _above(bar, group) for group in groups]

    def _bar(self, task: int, groups: Sequence[Group]) -> float | None:
        """A threshold is natural if it is met, and only by the top score. If not, the better half succeeds."""
        new = [(v.deciding, v.success) for group in groups for v in group.verdicts if v.deciding is not None]
        recent = np.vstack([self._recent.get(task, np.zeros((0, 2))), np.reshape(new, (-1, 2))])
        self._recent[task] = recent[-max(RECENT_ROLLOUTS, len(new)) :]
        values, met = self._recent[task].T
        levels, counts = np.unique(values.round(6), return_counts=True)
        if len(levels) < 2 or len(np.unique(values[met > 0].round(6))) == 1:
            return None
        split = int(np.abs(np.cumsum(counts)[:-1] - len(values) / 2).argmin())
        return (levels[split] + levels[split + 1]) / 2

    def state_dict(self) -> dict[str, np.ndarray]:
        return store_by_task("recent", self._recent)

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._recent = load_by_task("recent", state)


def _above(bar: float, group: Group) -> Group:
    verdicts = [replace(v, success=bool(v.deciding is not None and v.deciding > bar)) for v in group.verdicts]
    return replace(group, verdicts=verdicts)
