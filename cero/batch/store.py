"""The rollouts that are trained on again, with the advantages, log-probs and teacher's log-probs that they had."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cero.batch.storage import Arrays, load_groups, store_groups
from cero.config.learner import ReuseConfig
from cero.records import Group, Rollout

KEPT_STEPS = 8  # for replay
# Recent rollouts teach most, and old ones keep the variety of responses. A chance falls as age to this power.
FADING = 0.5
RESPONSE_TOKEN_BYTES, PROMPT_TOKEN_BYTES = 8, 4
ROLLOUT_BYTES, SPAN_BYTES, TEACHER_BYTES = 1500, 130, 350  # for Python's objects


class Store:
    """`trainer.replay` draws from the `recent` rollouts, and `reuse` from the `lasting` ones. One may be both.

    Once the lasting ones fill their room, they are a priority sample: old rollouts go at random, and those that
    stay stand in for them.
    """

    def __init__(self) -> None:
        self.groups: list[Group] = []  # of one rollout each, oldest first
        self._steps, self._bytes = np.zeros((2, 0), np.int64)
        self._recent, self._lasting = np.zeros((2, 0), bool)
        self._lots = np.zeros(0)
        self._bar = 0.0  # the priority, weight over lot, that it took to last

    @property
    def mib(self) -> float:
        return float(self._bytes[self._lasting].sum() / 2**20)

    def batches(
        self,
        fresh: Sequence[Group],
        step: int,
        replay: float,
        reuse: ReuseConfig,
        random: np.random.Generator,
    ) -> list[list[Group]]:
        """Takes in the step's groups, which have their advantages, and gives a batch for each update.

        The first holds those groups and up to `replay` old rollouts for each new one. The others are all drawn.
        """
        new = singles(fresh) if replay or reuse.updates else []
        recent = np.flatnonzero(self._recent)
        replayed = self._at(random.permutation(recent)[: round(replay * len(new))]) if replay else []
        self._recent = self._recent & bool(replay) & (self._steps > step - KEPT_STEPS)
        self._add(new, step, bool(replay), random.random(len(new)) if reuse.updates else None)
        self._shrink(reuse.memory_mib * 2**20 if reuse.updates else 0, step)
        self._drop_unwanted()
        lasting = np.flatnonzero(self._lasting)
        chances = np.maximum(self._weights(step)[lasting], self._bar)
        further = [
            self._at(random.choice(lasting, len(new), p=chances / chances.sum()))
            for _ in range(reuse.updates if len(lasting) else 0)
        ]
        return [[*fresh, *replayed], *further]

    def state_dict(self) -> Arrays:
        return store_groups(self.groups) | {
            "steps": self._steps,
            "recent": self._recent,
            "lasting": self._lasting,
            "lots": self._lots,
            "bar": np.array(self._bar),
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self.groups = load_groups(state)
        self._steps, self._recent, self._lasting = state["steps"], state["recent"], state["lasting"]
        self._lots, self._bar, self._bytes = state["lots"], float(state["bar"]), _sizes(self.groups)

    def _at(self, places: np.ndarray) -> list[Group]:
        """In their first order, so that a prompt's responses can share it again."""
        return [self.groups[place] for place in np.sort(places)]

    def _add(self, new: list[Group], step: int, recent: bool, lots: np.ndarray | None) -> None:
        self.groups += new
        self._steps = np.append(self._steps, np.full(len(new), step))
        self._bytes = np.append(self._bytes, _sizes(new))
        self._recent = np.append(self._recent, np.full(len(new), recent))
        self._lasting = np.append(self._lasting, np.full(len(new), lots is not None))
        self._lots = np.append(self._lots, np.zeros(len(new)) if lots is None else lots)

    def _weights(self, step: int) -> np.ndarray:
        return (step - self._steps + 1.0) ** -FADING

    def _shrink(self, most_bytes: float, step: int) -> None:
        lasting = np.flatnonzero(self._lasting)
        if self._bytes[lasting].sum() <= most_bytes:
            return
        priorities = self._weights(step) / (1 - self._lots)
        order = lasting[np.argsort(-priorities[lasting], kind="stable")]
        staying = int((np.cumsum(self._bytes[order]) <= most_bytes).sum())
        self._bar = float(priorities[order[staying]]) if staying else 0.0
        self._lasting[order[staying:]] = False

    def _drop_unwanted(self) -> None:
        kept = np.flatnonzero(self._recent | self._lasting)
        if len(kept) < len(self.groups):
            self.groups = self._at(kept)
            self._steps, self._bytes, self._lots = self._steps[kept], self._bytes[kept], self._lots[kept]
            self._recent, self._lasting = self._recent[kept], self._lasting[kept]


def singles(groups: Sequence[Group]) -> list[Group]:
    """Each rollout as a group of its own, and marked as an older policy's."""
    return [
        Group(group.prompt_ids, [_aged(rollout)], [verdict], [advantage], group.task)
        for group in groups
        for rollout, verdict, advantage in zip(
            group.rollouts, group.verdicts, group.advantages or [], strict=True
        )
    ]


def _aged(rollout: Rollout) -> Rollout:
    # Only the tokens are trained on.
    return replace(rollout, stale_tokens=len(rollout.token_ids), episode=None)


def _sizes(groups: Sequence[Group]) -> np.ndarray:
    sizes = (
        RESPONSE_TOKEN_BYTES * len(rollout.token_ids)
        + SPAN_BYTES * len(rollout.given)
        + PROMPT_TOKEN_BYTES * len(group.prompt_ids)
        + (TEACHER_BYTES + RESPONSE_TOKEN_BYTES * rollout.teacher.token_ids.size if rollout.teacher else 0)
        for group in groups
        for rollout in group.rollouts
    )
    return np.fromiter(sizes, np.int64) + ROLLOUT_BYTES
