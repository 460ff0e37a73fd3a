"""How much of its first entropy the policy has left, judged by the log-probs of the tokens that it draws."""

from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np

from cero.batch.tasks import by_task, load_by_task, store_by_task
from cero.records import Group

FIRST_ROLLOUTS = 256  # give the level at the start
HALF_LIFE_ROLLOUTS = 256


class EntropyLeft:
    """The mean over the tasks, each against its own start, so that a shift between them is no collapse."""

    def __init__(self) -> None:
        self._first = {0: np.zeros(3)}  # nats, tokens and rollouts
        self._recent = {0: np.zeros(3)}  # the same, faded

    @property
    def share(self) -> float:
        shares = [
            self._recent[task][0] / self._recent[task][1] / (nats / tokens)
            for task, (nats, tokens, rollouts) in self._first.items()
            if rollouts >= FIRST_ROLLOUTS and nats > 0
        ]
        return fmean(shares or [1.0])

    def add(self, groups: Sequence[Group]) -> None:
        for task, own in by_task(groups).items():
            rollouts = [rollout for group in own for rollout in group.rollouts if not rollout.failure]
            nats = -sum(float(rollout.logprobs.sum()) for rollout in rollouts)
            new = np.array([nats, sum(rollout.sampled_tokens for rollout in rollouts), len(rollouts)])
            if self._first.setdefault(task, np.zeros(3))[2] < FIRST_ROLLOUTS:
                self._first[task] = self._first[task] + new
            self._recent[task] = 0.5 ** (new[2] / HALF_LIFE_ROLLOUTS) * self._recent.get(task, 0) + new

    def state_dict(self) -> dict[str, np.ndarray]:
        return store_by_task("first", self._first) | store_by_task("recent", self._recent)

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._first, self._recent = load_by_task("first", state), load_by_task("recent", state)
