"""Advantages: how much better each rollout did than its baseline."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cero.batch.tasks import by_task
from cero.records import Group

STD_EPSILON = 1e-6


def with_advantages(group: Group, *, normalize_std: bool, limit: float | None) -> Group:
    """The group with its advantages filled in, from its own mean unless a baseline gave them already."""
    if group.advantages is None:
        values = group_advantages(group.scored_rewards, normalize_std=normalize_std, limit=limit)
        return group.with_scored_advantages(values)
    return (
        group
        if limit is None
        else replace(group, advantages=np.clip(group.advantages, -limit, limit).tolist())
    )


def against_the_batch(groups: Sequence[Group], normalize_std: bool) -> list[Group]:
    """As if all of a task's rollouts in the batch were one group."""
    values = {}
    for task, own in by_task(groups).items():
        rewards = [reward for group in own for reward in group.scored_rewards]
        values[task] = iter(group_advantages(rewards, normalize_std=normalize_std))
    return [group.with_scored_advantages(values[group.task]) for group in groups]


def largest_advantage(batches: Sequence[Sequence[Group]]) -> float:
    sizes = (abs(advantage) for batch in batches for group in batch for advantage in group.advantages or [])
    return max(sizes, default=0.0)


def thin(groups: Sequence[Group], below: float, random: np.random.Generator) -> list[Group]:
    """Rounds each advantage under `below` to 0 or to ±`below`, at random, so that its mean is unchanged."""
    thinned = []
    for group in groups:
        values = np.array(group.advantages)
        rounded = np.sign(values) * below * (random.random(len(values)) * below < np.abs(values))
        thinned.append(replace(group, advantages=np.where(np.abs(values) < below, rounded, values).tolist()))
    return thinned


def group_advantages(
    rewards: Sequence[float], *, normalize_std: bool, limit: float | None = None
) -> NDArray[np.float64]:
    """Each reward against its group's mean. Equal rewards, a group of one among them, give exact zeros."""
    values = np.asarray(rewards, dtype=np.float64)
    if len(values) == 0 or values.min() == values.max():
        return np.zeros_like(values)
    advantages = values - values.mean()
    if normalize_std:
        advantages /= values.std(ddof=1) + STD_EPSILON
    return advantages if limit is None else advantages.clip(-limit, limit)
