"""`loss.baseline: posterior`: a reward is measured against what the prompt's posterior expected of it."""

from collections.abc import Mapping, Sequence

import numpy as np

from cero.allocation import Allocator, Plan
from cero.batch.tasks import by_task, load_by_task, store_by_task
from cero.config.learner import LossConfig
from cero.records import Group

HALF_LIFE_BATCHES = 20
FADED = 1e-6
PENALTY_ENDS = 0.5  # once the task's mean reward is this far up the range of its rewards


class PosteriorBaseline:
    """The posterior knows only successes, so this learns what a success and a failure are each worth, and
    how far each prompt's rewards lie from that. With rewards of 0 and 1 those are 1, 0 and nothing.

    No rollout's baseline depends on its own reward, so the gradient stays unbiased.
    """

    def __init__(self, prompts: int) -> None:
        # Faded, and each as [sum, count].
        self._by_outcome = {0: np.zeros((2, 2))}  # each task's rewards of failures, and of successes
        self._surplus = np.zeros((prompts, 2))  # each prompt's rewards, less their outcome's worth
        self._extremes: dict[int, np.ndarray] = {}  # each task's lowest and highest reward so far

    def score(
        self, plan: Plan, groups: Sequence[Group], allocator: Allocator, loss: LossConfig
    ) -> list[Group]:
        """The groups with their advantages. Call it before the allocator has observed them."""
        self._add(groups, 0.5 ** (int(plan.counts.sum()) / allocator.batch_rollouts / HALF_LIFE_BATCHES))
        strengths = {
            task: self._penalty_strength(task, own, loss.confidence_penalty)
            for task, own in by_task(groups).items()
        }
        scored = []
        for prompt, group in zip(plan.prompts, groups, strict=True):
            rewards = np.array(group.scored_rewards)
            others = self._by_outcome[group.task] - _totals(group)
            worth = _worth(others)
            a, b = _posterior(allocator, prompt, others)
            surplus, count = self._surplus[prompt]
            expected = b * worth[0] + a * worth[1] + (a + b) * surplus / (count + 1)
            baselines = (expected + rewards.sum() - rewards) / (a + b + len(rewards) - 1)
            baselines = worth[0] + loss.posterior_scale * (baselines - worth[0])
            advantages = rewards - baselines - strengths[group.task] * self._confident_errors(group)
            # Equal rewards prefer nothing, and Adam would take full steps on whatever gradient is left.
            if not self._have_differed(group.task):
                advantages = np.zeros_like(rewards)
            scored.append(group.with_scored_advantages(advantages))
            self._surplus[prompt] += (rewards - worth[_outcomes(group)]).sum(), len(rewards)
        return scored

    def state_dict(self) -> dict[str, np.ndarray]:
        return {
            **store_by_task("by_outcome", self._by_outcome),
            **store_by_task("extremes", self._extremes),
            "surplus": self._surplus,
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._by_outcome = load_by_task("by_outcome", state)
        self._extremes = load_by_task("extremes", state)
        self._surplus = state["surplus"]

    def _add(self, groups: Sequence[Group], kept: float) -> None:
        """Fades what is known to the share `kept`, and adds these groups' rewards."""
        self._surplus *= kept
        self._by_outcome = {task: kept * totals for task, totals in self._by_outcome.items()}
        for task, own in by_task(groups).items():
            self._by_outcome[task] = self._by_outcome.get(task, np.zeros((2, 2))) + sum(map(_totals, own))
            rewards = [reward for group in own for reward in group.scored_rewards]
            rewards.extend(self._extremes.get(task, ()))
            if rewards:
                self._extremes[task] = np.array([min(rewards), max(rewards)])

    def _have_differed(self, task: int) -> bool:
        lowest, highest = self._extremes.get(task, (0.0, 0.0))
        return lowest != highest

    def _confident_errors(self, group: Group) -> np.ndarray:
        """Each scored response's probability, times what it lacks of the highest reward."""
        _, highest = self._extremes.get(group.task, (0.0, 0.0))
        return _probabilities(group) * (highest - np.array(group.scored_rewards))

    def _penalty_strength(self, task: int, groups: Sequence[Group], setting: float) -> float:
        if not self._have_differed(task):
            return 0.0
        lowest, highest = self._extremes[task]
        total, count = self._by_outcome[task].sum(axis=0)
        height = (total / count - lowest) / (highest - lowest)
        # A policy that is often right is no longer stuck, and should be left to grow sure.
        strength = setting * max(0.0, 1 - height / PENALTY_ENDS)
        # Penalties that outweigh the rewards push every likely response down, which scatters the policy.
        earned = sum(reward - lowest for group in groups for reward in group.scored_rewards)
        errors = sum(self._confident_errors(group).sum() for group in groups)
        return strength if strength * errors <= earned else earned / errors


def _posterior(allocator: Allocator, prompt: int, totals: np.ndarray) -> tuple[float, float]:
    """The prompt's Beta(a, b), with a fixed prior's mean moved to the task's success rate.

    A prior that expects more successes than come would push every response down, which scatters the policy.
    """
    a, b = allocator.posterior_a[prompt], allocator.posterior_b[prompt]
    failures, successes = totals[:, 1]
    if allocator.predicts or failures + successes < FADED:
        return a, b
    prior_a, prior_b = allocator.config.prior
    shift = (prior_a + prior_b) * successes / (failures + successes) - prior_a
    return a + shift, b - shift


def _outcomes(group: Group) -> np.ndarray:
    return np.array([verdict.success for verdict in group.verdicts if verdict.scored], int)


def _probabilities(group: Group) -> np.ndarray:
    """With which each scored response was sampled."""
    pairs = zip(group.rollouts, group.verdicts, strict=True)
    return np.exp([float(rollout.logprobs.sum()) for rollout, verdict in pairs if verdict.scored])


def _totals(group: Group) -> np.ndarray:
    outcomes = _outcomes(group)
    sums = np.bincount(outcomes, group.scored_rewards, minlength=2)
    return np.stack([sums, np.bincount(outcomes, minlength=2)], axis=1)


def _worth(totals: np.ndarray) -> np.ndarray:
    """The mean reward of a failure and of a success. One that has not been seen lies 1 from the other."""
    lost, won = (total / count if count > FADED else None for total, count in totals.tolist())
    if lost is None:
        lost = 0.0 if won is None else won - 1
    return np.array([lost, lost + 1 if won is None else won])
