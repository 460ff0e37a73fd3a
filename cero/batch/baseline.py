"""`loss.baseline: posterior`: a reward is measured against what the prompt's posterior expected of it."""

from collections.abc import Mapping, Sequence

import numpy as np

from cero.allocation import Allocator, Plan
from cero.batch.tasks import load_by_task, store_by_task
from cero.records import Group

HALF_LIFE_BATCHES = 20
FADED = 1e-6


class PosteriorBaseline:
    """The posterior knows only successes, so this learns what a success and a failure are each worth, and
    how far each prompt's rewards lie from that. With rewards of 0 and 1 those are 1, 0 and nothing.

    No rollout's baseline depends on its own reward, so the gradient stays unbiased.
    """

    def __init__(self, prompts: int) -> None:
        # Faded, and each as [sum, count].
        self._by_outcome = {0: np.zeros((2, 2))}  # each task's rewards of failures, and of successes
        self._surplus = np.zeros((prompts, 2))  # each prompt's rewards, less their outcome's worth

    def score(
        self, plan: Plan, groups: Sequence[Group], allocator: Allocator, scale: float = 1.0
    ) -> list[Group]:
        """The groups with their advantages. Call it before the allocator has observed them."""
        kept = 0.5 ** (int(plan.counts.sum()) / allocator.batch_rollouts / HALF_LIFE_BATCHES)
        outcomes = [
            np.array([verdict.success for verdict in group.verdicts if verdict.scored], int)
            for group in groups
        ]
        own = [_totals(group.scored_rewards, won) for group, won in zip(groups, outcomes, strict=True)]
        for task in self._by_outcome.keys() | {group.task for group in groups}:
            new = sum(totals for group, totals in zip(groups, own, strict=True) if group.task == task)
            self._by_outcome[task] = kept * self._by_outcome.get(task, np.zeros((2, 2))) + new
        self._surplus *= kept
        scored = []
        for prompt, group, won, totals in zip(plan.prompts, groups, outcomes, own, strict=True):
            rewards, worth = np.array(group.scored_rewards), _worth(self._by_outcome[group.task] - totals)
            a, b = allocator.posterior_a[prompt], allocator.posterior_b[prompt]
            surplus, count = self._surplus[prompt]
            expected = b * worth[0] + a * worth[1] + (a + b) * surplus / (count + 1)
            baselines = (expected + rewards.sum() - rewards) / (a + b + len(rewards) - 1)
            baselines = worth[0] + scale * (baselines - worth[0])
            scored.append(group.with_scored_advantages(rewards - baselines))
            self._surplus[prompt] += (rewards - worth[won]).sum(), len(rewards)
        return scored

    def state_dict(self) -> dict[str, np.ndarray]:
        return store_by_task("by_outcome", self._by_outcome) | {"surplus": self._surplus}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._by_outcome, self._surplus = load_by_task("by_outcome", state), state["surplus"]


def _totals(rewards: Sequence[float], won: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(won, rewards, minlength=2), np.bincount(won, minlength=2)], axis=1)


def _worth(totals: np.ndarray) -> np.ndarray:
    """The mean reward of a failure and of a success. One that has not been seen lies 1 from the other."""
    lost, won = (total / count if count > FADED else None for total, count in totals.tolist())
    if lost is None:
        lost = 0.0 if won is None else won - 1
    return np.array([lost, lost + 1 if won is None else won])
