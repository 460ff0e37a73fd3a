"""Notices a run that reuse is breaking: its reward falls while its entropy rises.

Neither is enough alone. A healthy run may spread out on prompts that it cannot solve, and rewards are noisy.
Each task is compared with its own past, since a shift towards a harder one looks the same.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from cero.batch.tasks import by_task, load_by_task, store_by_task
from cero.records import Group

RECENT_STEPS, EARLIER_STEPS, FEWEST_STEPS = 8, 32, 3
LEAST_FALL, LEAST_ERRORS, LEAST_RISE = 1 / 3, 2.5, 1.05
# Of the rewards' range. An allocator that seeks uncertain prompts can bring the mean down to about here by itself.
SOUGHT_LEVEL = 0.25
NO_STEPS = np.zeros((0, 5))


class ReuseGuard:
    def __init__(self) -> None:
        self.alarms = 0
        # By task, for each recent step: the mean reward, its variance, nats a token, the least and greatest reward.
        self._steps = {0: NO_STEPS}

    def watch(self, groups: Sequence[Group], *, chosen: bool) -> str | None:
        """Takes a step's fresh groups, and says what is wrong. `chosen` prompts were picked by their outcomes."""
        for task, own in by_task(groups).items():
            if self._add(task, own) and (finding := _finding(self._steps[task], chosen)):
                self.alarms, self._steps = self.alarms + 1, {0: NO_STEPS}
                return finding
        return None

    def _add(self, task: int, groups: Sequence[Group]) -> bool:
        rewards = [group.scored_rewards for group in groups if group.trials]
        if len(rewards) < 2:
            return False
        means = np.array([np.mean(each) for each in rewards])
        nats = -sum(float(rollout.logprobs.sum()) for group in groups for rollout in group.rollouts)
        entropy = nats / max(1, sum(group.response_tokens for group in groups))
        extremes = min(map(min, rewards)), max(map(max, rewards))
        step = [means.mean(), means.var(ddof=1) / len(means), entropy, *extremes]
        self._steps[task] = np.vstack([self._steps.get(task, NO_STEPS), step])[
            -RECENT_STEPS - EARLIER_STEPS :
        ]
        return True

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"alarms": np.array(self.alarms)} | store_by_task("steps", self._steps)

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self.alarms, self._steps = int(state["alarms"]), load_by_task("steps", state)


def _finding(steps: np.ndarray, chosen: bool) -> str | None:
    recent = min(RECENT_STEPS, len(steps) // 2)
    if recent < FEWEST_STEPS:
        return None
    (was, _, entropy_was, *_), (now, _, entropy, *_) = steps[:-recent].mean(0), steps[-recent:].mean(0)
    error = math.sqrt(steps[:, 1].mean() * (1 / recent + 1 / (len(steps) - recent)))
    worst, best = steps[:, 3].min(), steps[:, 4].max()
    fell = was - now > max(LEAST_FALL * (was - worst), LEAST_ERRORS * error)
    explained = chosen and now - worst > SOUGHT_LEVEL * (best - worst)
    if not fell or explained or entropy <= LEAST_RISE * entropy_was:
        return None
    return (
        f"over the last {recent} steps the mean reward fell from {was:.2g} to {now:.2g}, "
        f"while the entropy rose from {entropy_was:.2g} to {entropy:.2g} nats a token"
    )
