"""How much of its first entropy the policy has left, judged by the log-probs of the tokens that it draws."""

from collections.abc import Mapping, Sequence

import numpy as np

from cero.records import Group

FIRST_ROLLOUTS = 256  # give the level at the start
HALF_LIFE_ROLLOUTS = 256


class EntropyLeft:
    def __init__(self) -> None:
        self._first = np.zeros(3)  # nats, tokens and rollouts
        self._recent = np.zeros(3)  # the same, faded

    @property
    def share(self) -> float:
        if self._first[2] < FIRST_ROLLOUTS or self._first[0] <= 0:
            return 1.0
        return float(self._recent[0] / self._recent[1] / (self._first[0] / self._first[1]))

    def add(self, groups: Sequence[Group]) -> None:
        rollouts = [rollout for group in groups for rollout in group.rollouts if not rollout.failure]
        nats = -sum(float(rollout.logprobs.sum()) for rollout in rollouts)
        new = np.array([nats, sum(rollout.sampled_tokens for rollout in rollouts), len(rollouts)])
        if self._first[2] < FIRST_ROLLOUTS:
            self._first = self._first + new
        self._recent = 0.5 ** (new[2] / HALF_LIFE_ROLLOUTS) * self._recent + new

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"first": self._first, "recent": self._recent}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._first, self._recent = state["first"], state["recent"]
