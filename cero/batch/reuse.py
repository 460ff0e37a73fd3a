"""`reuse`: a bounded memory of the whole run's rollouts, and the batches that further updates draw from it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cero.batch.replay import singles
from cero.batch.storage import Arrays, load_groups, store_groups
from cero.config.learner import ReuseConfig
from cero.records import Group

# What a rollout takes in memory: its tokens with their log-probs, its prompt as a list, and Python's objects.
RESPONSE_TOKEN_BYTES, PROMPT_TOKEN_BYTES, ROLLOUT_BYTES = 8, 40, 1500


class Memory:
    def __init__(self) -> None:
        self.groups: list[Group] = []  # of one rollout each, oldest first
        self._steps = np.zeros(0, np.int64)
        self._lots = np.zeros(0)  # when it is full, the highest go
        self._bytes = np.zeros(0, np.int64)

    @property
    def mib(self) -> float:
        return float(self._bytes.sum() / 2**20)

    def batches(
        self, fresh: Sequence[Group], step: int, config: ReuseConfig, random: np.random.Generator
    ) -> Iterator[list[Group]]:
        """Takes in the step's groups, which have their advantages, and gives a batch for each further update."""
        new = singles(fresh) if config.updates else []
        self._add(new, step, random)
        self._shrink(config.memory_mib * 2**20 if config.updates else 0, step)
        for _ in range(config.updates if self.groups else 0):
            drawn = np.sort(random.choice(len(self.groups), len(new), p=self._chances(step)))
            yield [self.groups[index] for index in drawn]

    def state_dict(self) -> Arrays:
        return store_groups(self.groups) | {"steps": self._steps, "lots": self._lots}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self.groups, self._steps, self._lots = load_groups(state), state["steps"], state["lots"]
        self._bytes = _sizes(self.groups)

    def _add(self, new: list[Group], step: int, random: np.random.Generator) -> None:
        self.groups += new
        self._steps = np.append(self._steps, np.full(len(new), step))
        self._lots = np.append(self._lots, random.random(len(new)))
        self._bytes = np.append(self._bytes, _sizes(new))

    def _chances(self, step: int) -> np.ndarray:
        return np.full(len(self.groups), 1 / len(self.groups))

    def _shrink(self, most_bytes: float, step: int) -> None:
        if self._bytes.sum() <= most_bytes:
            return
        order = np.argsort(self._lots, kind="stable")
        kept = np.sort(order[np.cumsum(self._bytes[order]) <= most_bytes])
        self.groups = [self.groups[index] for index in kept]
        self._steps, self._lots, self._bytes = self._steps[kept], self._lots[kept], self._bytes[kept]


def _sizes(groups: Sequence[Group]) -> np.ndarray:
    sizes = (
        RESPONSE_TOKEN_BYTES * g.response_tokens + PROMPT_TOKEN_BYTES * len(g.prompt_ids) for g in groups
    )
    return np.fromiter(sizes, np.int64) + ROLLOUT_BYTES
