"""Up to format 2, replay and reuse had a store each. These are their classes, and their files as today's one."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from cero.batch.storage import OUTLINE, Arrays, load_groups, store_groups
from cero.batch.store import Store
from cero.compat.format_1 import replay_arrays
from cero.config.learner import ReuseConfig
from cero.records import Group


def store_arrays(checkpoint: Path) -> Arrays:
    found = {}
    for path in filter(Path.exists, (checkpoint / "replay.npz", checkpoint / "memory.npz")):
        with np.load(path) as arrays:
            found[path.stem] = dict(arrays)
    return _joined(**found)


def _joined(
    replay: Mapping[str, np.ndarray] | None = None, memory: Mapping[str, np.ndarray] | None = None
) -> Arrays:
    """A rollout that both held is there twice, which changes no draw."""
    empty = Store().state_dict()
    replay, memory = replay or empty | {"rows": empty["steps"]}, memory or empty
    replay = replay if OUTLINE in replay else replay_arrays(replay)
    recent = np.arange(len(replay["rows"]) + len(memory["steps"])) < len(replay["rows"])
    return store_groups(load_groups(replay) + load_groups(memory)) | {
        "steps": np.concatenate([replay["rows"], memory["steps"]]),
        "recent": recent,
        "lasting": ~recent,
        "lots": np.concatenate([np.zeros(len(replay["rows"])), memory["lots"]]),
        "bar": memory["bar"],
    }


class Replay:
    def __init__(self) -> None:
        self._store = Store()

    def extend(
        self, groups: Sequence[Group], step: int, ratio: float, random: np.random.Generator
    ) -> list[Group]:
        return self._store.batches(groups, step, ratio, ReuseConfig(), random)[0]

    def state_dict(self) -> Arrays:
        state = self._store.state_dict()
        return state | {"rows": state["steps"]}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._store.load_state_dict(_joined(replay=state))


class Memory:
    def __init__(self) -> None:
        self._store = Store()

    @property
    def groups(self) -> list[Group]:
        return self._store.groups

    @property
    def mib(self) -> float:
        return self._store.mib

    def batches(
        self, fresh: Sequence[Group], step: int, config: ReuseConfig, random: np.random.Generator
    ) -> list[list[Group]]:
        return self._store.batches(fresh, step, 0, config, random)[1:]

    def state_dict(self) -> Arrays:
        return self._store.state_dict()

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._store.load_state_dict(_joined(memory=state))
