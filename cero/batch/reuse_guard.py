"""Notices a run that reuse is harming, from the rewards and the entropy of its fresh rollouts.

Neither is enough alone. A healthy run may spread out on prompts that it cannot solve, and rewards are noisy.
Each task is compared with its own past, since a shift towards a harder one looks the same.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cero.batch.tasks import by_task, load_by_task, store_by_task
from cero.records import Group

RECENT_STEPS, EARLIER_STEPS, FEWEST_STEPS = 8, 32, 3
LEAST_FALL, LEAST_ERRORS, LEAST_RISE = 1 / 3, 2.5, 1.05
# These are heights in the rewards' range. An allocator that seeks uncertain prompts can bring the mean
# down to about SOUGHT_LEVEL by itself.
FLOOR, SOUGHT_LEVEL, MOSTLY_WRONG = 0.1, 0.25, 0.4
# Against the entropy at the start. A model that began sure of itself may gain some without any harm.
SCATTERED_FACTOR, SCATTERED_NATS, COLLAPSED_FACTOR = 1.5, 0.5, 0.1
REWARD, VARIANCE, ENTROPY, LOWEST, HIGHEST = range(5)  # the columns of a step
NO_STEPS = np.zeros((0, 5))


class Finding(NamedTuple):
    text: str
    is_collapse: bool = False  # if not, the policy is scattering


class ReuseGuard:
    def __init__(self) -> None:
        self.alarms = 0  # for scattering
        self._steps = {0: NO_STEPS}  # by task, the recent ones
        self._first_entropy: dict[int, np.ndarray] = {}
        self._collapsed: dict[int, np.ndarray] = {}  # the entropy at which a task's collapse was reported

    @property
    def collapses(self) -> int:
        return len(self._collapsed)

    def watch(self, groups: Sequence[Group], *, chosen: bool) -> Finding | None:
        """Takes a step's fresh groups, and says what is wrong. `chosen` prompts were picked by their outcomes."""
        for task, own in by_task(groups).items():
            if not self._add(task, own):
                continue
            steps = self._steps[task]
            if len(steps) < 2 * FEWEST_STEPS:
                continue
            first = float(self._first_entropy.setdefault(task, steps[:FEWEST_STEPS, ENTROPY].mean()))
            recent = steps[-min(RECENT_STEPS, len(steps) // 2) :]
            entropy = recent[:, ENTROPY].mean()
            height = _height(recent, steps, succeeds=any(group.successes for group in own))
            if text := _fall(steps, len(recent), chosen) or _scattering(first, entropy, height):
                self.alarms += 1
                self._steps = {0: NO_STEPS}
                self._first_entropy = {}  # so that only a further rise is a new alarm
                return Finding(text)
            if task not in self._collapsed and (text := _collapse(first, entropy, height)):
                self._collapsed[task] = entropy
                return Finding(text, is_collapse=True)
        return None

    def state_dict(self) -> dict[str, np.ndarray]:
        return {
            "alarms": np.array(self.alarms),
            **store_by_task("steps", self._steps),
            **store_by_task("first_entropy", self._first_entropy),
            **store_by_task("collapsed", self._collapsed),
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self.alarms = int(state["alarms"])
        self._steps = load_by_task("steps", state)
        self._first_entropy = load_by_task("first_entropy", state)
        self._collapsed = load_by_task("collapsed", state)

    def _add(self, task: int, groups: Sequence[Group]) -> bool:
        rewards = [group.scored_rewards for group in groups if group.trials]
        if len(rewards) < 2:
            return False
        means = np.array([np.mean(each) for each in rewards])
        nats = -sum(float(rollout.logprobs.sum()) for group in groups for rollout in group.rollouts)
        entropy = nats / max(1, sum(group.response_tokens for group in groups))
        extremes = min(map(min, rewards)), max(map(max, rewards))
        step = [means.mean(), means.var(ddof=1) / len(means), entropy, *extremes]
        steps = np.vstack([self._steps.get(task, NO_STEPS), step])
        self._steps[task] = steps[-RECENT_STEPS - EARLIER_STEPS :]
        return True


def _height(recent: np.ndarray, steps: np.ndarray, *, succeeds: bool) -> float:
    """Where the recent mean reward lies in the rewards' range, from 0 to 1."""
    lowest, highest = steps[:, LOWEST].min(), steps[:, HIGHEST].max()
    if lowest == highest:
        return float(succeeds)
    return float((recent[:, REWARD].mean() - lowest) / (highest - lowest))


def _fall(steps: np.ndarray, recent: int, chosen: bool) -> str | None:
    before, after = steps[:-recent].mean(0), steps[-recent:].mean(0)
    was, now = before[REWARD], after[REWARD]
    error = math.sqrt(steps[:, VARIANCE].mean() * (1 / recent + 1 / (len(steps) - recent)))
    worst, best = steps[:, LOWEST].min(), steps[:, HIGHEST].max()
    fell = was - now > max(LEAST_FALL * (was - worst), LEAST_ERRORS * error)
    explained = chosen and now - worst > SOUGHT_LEVEL * (best - worst)
    if not fell or explained or after[ENTROPY] <= LEAST_RISE * before[ENTROPY]:
        return None
    return (
        f"over the last {recent} steps the mean reward fell from {was:.2g} to {now:.2g}, "
        f"while the entropy rose from {before[ENTROPY]:.2g} to {after[ENTROPY]:.2g} nats a token"
    )


def _scattering(first: float, entropy: float, height: float) -> str | None:
    if height > FLOOR or entropy < max(SCATTERED_FACTOR * first, first + SCATTERED_NATS):
        return None
    return f"the reward is at its floor, and the entropy has risen from {first:.2g} to {entropy:.2g} nats a token"


def _collapse(first: float, entropy: float, height: float) -> str | None:
    if height > MOSTLY_WRONG or entropy >= COLLAPSED_FACTOR * first:
        return None
    return (
        f"most responses are wrong, and the entropy has fallen from {first:.2g} to {entropy:.2g} nats a token"
    )
