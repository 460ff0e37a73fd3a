"""Each task's latest floors, so that a batch in which nothing was judged is not taken for a good one."""

from collections.abc import Mapping, Sequence

import numpy as np

from cero.batch.storage import load_json, store_json
from cero.config.reward import RewardConfig
from cero.records import Group
from cero.reward.floor import floors_of, with_floors


class LatestFloors:
    def __init__(self) -> None:
        self._by_task: dict[str, dict[str, float]] = {}

    def applied(self, task: str, groups: Sequence[Group], config: RewardConfig) -> list[Group]:
        floors = self._by_task.setdefault(task, {})
        floors.update(floors_of(groups, config))
        return [with_floors(group, floors, config) for group in groups]

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"by_task": store_json(self._by_task)}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._by_task = load_json(state["by_task"])
