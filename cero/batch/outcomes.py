"""Successes for `cero_learned` from a reward that has no natural threshold, such as a judge's score."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cero.records import Group

RECENT_ROLLOUTS = 1024


class RelativeOutcomes:
    def __init__(self) -> None:
        self._recent = np.zeros((0, 2))  # each rollout's deciding value, and whether that met the threshold

    def relabel(self, groups: Sequence[Group]) -> list[Group]:
        """A threshold is natural if it is met, and only by the top score. If not, the better half succeeds."""
        new = [(v.deciding, v.success) for group in groups for v in group.verdicts if v.deciding is not None]
        self._recent = np.vstack([self._recent, np.reshape(new, (-1, 2))])[-max(RECENT_ROLLOUTS, len(new)) :]
        values, met = self._recent.T
        levels, counts = np.unique(values.round(6), return_counts=True)
        if len(levels) < 2 or len(np.unique(values[met > 0].round(6))) == 1:
            return list(groups)
        split = int(np.abs(np.cumsum(counts)[:-1] - len(values) / 2).argmin())
        bar = (levels[split] + levels[split + 1]) / 2
        return [
            replace(
                group,
                verdicts=[
                    replace(v, success=bool(v.deciding is not None and v.deciding > bar))
                    for v in group.verdicts
                ],
            )
            for group in groups
        ]

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"recent": self._recent}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._recent = state["recent"]
