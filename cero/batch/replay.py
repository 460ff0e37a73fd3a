"""`trainer.replay`: recent rollouts, trained on again with the advantages and log-probs that they had."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cero.batch.storage import OUTLINE, Arrays, load_groups, store_groups
from cero.compat.format_1 import replay_arrays
from cero.records import Group, Rollout

KEPT_STEPS = 8


class Replay:
    def __init__(self) -> None:
        self._kept: list[tuple[int, Group]] = []  # each rollout as a group of its own, with its step

    def extend(
        self, groups: Sequence[Group], step: int, ratio: float, random: np.random.Generator
    ) -> list[Group]:
        """The fresh groups, which have their advantages, and then up to `ratio` old rollouts for each new."""
        if not ratio:
            self._kept = []
            return list(groups)
        fresh = singles(groups)
        # In their first order, so that a prompt's responses can share it again.
        drawn = np.sort(random.permutation(len(self._kept))[: round(ratio * len(fresh))])
        reused = [self._kept[index][1] for index in drawn]
        self._kept = [pair for pair in self._kept if pair[0] > step - KEPT_STEPS]
        self._kept += [(step, group) for group in fresh]
        return [*groups, *reused]

    def state_dict(self) -> Arrays:
        steps = np.array([step for step, _ in self._kept], np.int64)
        return store_groups([group for _, group in self._kept]) | {"rows": steps}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        state = state if OUTLINE in state else replay_arrays(state)
        self._kept = list(zip(state["rows"].tolist(), load_groups(state), strict=True))


def singles(groups: Sequence[Group]) -> list[Group]:
    """Each rollout as a group of its own, and marked as an older policy's."""
    return [
        Group(group.prompt_ids, [_aged(rollout)], [verdict], [advantage])
        for group in groups
        for rollout, verdict, advantage in zip(
            group.rollouts, group.verdicts, group.advantages or [], strict=True
        )
    ]


def _aged(rollout: Rollout) -> Rollout:
    return replace(
        rollout, stale_tokens=len(rollout.token_ids), episode=None
    )  # only the tokens are trained on
