"""`reuse`: a bounded memory of the whole run's rollouts, and the batches that further updates draw from it."""

from collections.abc import Mapping, Sequence

import numpy as np

from cero.batch.replay import singles
from cero.batch.storage import Arrays, load_groups, store_groups
from cero.config.learner import ReuseConfig
from cero.records import Group

# Recent rollouts teach most, and old ones keep the variety of responses. A chance falls as age to this power.
FADING = 0.5
RESPONSE_TOKEN_BYTES, PROMPT_TOKEN_BYTES = 8, 4
ROLLOUT_BYTES, SPAN_BYTES = 1500, 130  # for Python's objects


class Memory:
    """Once full, it is a priority sample: old rollouts go at random, and those that stay stand in for them."""

    def __init__(self) -> None:
        self.groups: list[Group] = []  # of one rollout each, oldest first
        self._steps = np.zeros(0, np.int64)
        self._lots = np.zeros(0)
        self._bytes = np.zeros(0, np.int64)
        self._bar = 0.0  # the priority, weight over lot, that it took to stay

    @property
    def mib(self) -> float:
        return float(self._bytes.sum() / 2**20)

    def batches(
        self, fresh: Sequence[Group], step: int, config: ReuseConfig, random: np.random.Generator
    ) -> list[list[Group]]:
        """Takes in the step's groups, which have their advantages, and gives a batch for each further update."""
        new = singles(fresh) if config.updates else []
        self.groups += new
        self._steps = np.append(self._steps, np.full(len(new), step))
        self._lots = np.append(self._lots, random.random(len(new)))
        self._bytes = np.append(self._bytes, _sizes(new))
        self._shrink(config.memory_mib * 2**20 if config.updates else 0, step)
        if not self.groups:
            return []
        chances = np.maximum(self._weights(step), self._bar)
        draws = [
            random.choice(len(chances), len(new), p=chances / chances.sum()) for _ in range(config.updates)
        ]
        # In their first order, so that a prompt's responses can share it again.
        return [[self.groups[index] for index in np.sort(drawn)] for drawn in draws]

    def state_dict(self) -> Arrays:
        return store_groups(self.groups) | {
            "steps": self._steps,
            "lots": self._lots,
            "bar": np.array(self._bar),
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self.groups = load_groups(state)
        self._steps, self._lots, self._bar = state["steps"], state["lots"], float(state["bar"])
        self._bytes = _sizes(self.groups)

    def _weights(self, step: int) -> np.ndarray:
        return (step - self._steps + 1.0) ** -FADING

    def _shrink(self, most_bytes: float, step: int) -> None:
        if self._bytes.sum() <= most_bytes:
            return
        priorities = self._weights(step) / (1 - self._lots)
        order = np.argsort(-priorities, kind="stable")
        kept = np.sort(order[np.cumsum(self._bytes[order]) <= most_bytes])
        self._bar = float(priorities[order[len(kept)]]) if len(kept) else 0.0
        self.groups = [self.groups[index] for index in kept]
        self._steps, self._lots, self._bytes = self._steps[kept], self._lots[kept], self._bytes[kept]


def _sizes(groups: Sequence[Group]) -> np.ndarray:
    sizes = (
        RESPONSE_TOKEN_BYTES * len(rollout.token_ids)
        + SPAN_BYTES * len(rollout.given)
        + PROMPT_TOKEN_BYTES * len(group.prompt_ids)
        for group in groups
        for rollout in group.rollouts
    )
    return np.fromiter(sizes, np.int64) + ROLLOUT_BYTES
