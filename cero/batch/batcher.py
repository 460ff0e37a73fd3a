"""The way from a reward to a gradient: graded groups go in, and updates come out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cero.allocation import Allocator, Plan
from cero.batch.advantages import against_the_batch, largest_advantage, thin, with_advantages
from cero.batch.baseline import PosteriorBaseline
from cero.batch.buffer import Buffer
from cero.batch.entropy import EntropyLeft
from cero.batch.floors import LatestFloors
from cero.batch.outcomes import RelativeOutcomes
from cero.batch.reuse_control import ReuseControl
from cero.batch.store import Store
from cero.batch.weighing import for_rewards, for_the_teacher
from cero.config import Config
from cero.records import Group, Update
from cero.rollout.seeds import derive_seed

Metrics = dict[str, Any]


class Batcher:
    # Each has a state_dict, and a file of its name in a checkpoint.
    PARTS = ("buffer", "outcomes", "baseline", "entropy", "reuse", "store", "floors")

    def __init__(
        self,
        allocator: Allocator,
        tasks: ArrayLike,
        batch_rollouts: int,
        finding_thresholds: Sequence[int] = (),
    ) -> None:
        """`tasks` is each prompt's task, numbered from 0. Some have no threshold of success, and find their own."""
        self._allocator, self._tasks = allocator, np.asarray(tasks, np.int64)
        self._finding_thresholds = list(finding_thresholds)
        self.buffer = Buffer(batch_rollouts)
        self.outcomes = RelativeOutcomes()
        self.baseline = PosteriorBaseline(len(self._tasks))
        self.entropy = EntropyLeft()
        self.reuse = ReuseControl()
        self.store = Store()
        self.floors = LatestFloors()

    def appraise(self, plan: Plan, groups: Sequence[Group], config: Config) -> list[Group]:
        """With their successes, and their advantages if the posterior is the baseline. The allocator sees them next."""
        tasks, loss = self._tasks[plan.prompts].tolist(), config.loss
        groups = [replace(group, task=task) for group, task in zip(groups, tasks, strict=True)]
        groups = self.outcomes.relabel(groups, self._finding_thresholds)
        self._allocator.note_rewards([group.scored_rewards for group in groups])
        if loss.baseline == "posterior":
            groups = self.baseline.score(plan, groups, self._allocator, loss)
        self.entropy.add(groups)
        return groups

    def by_rewards(self, config: Config, step: int, lr: float) -> tuple[list[Update], Metrics]:
        """Empties the buffer into a step's updates. The first holds the fresh and the replayed rollouts."""
        allocator, loss, random = self._allocator, config.loss, _random(config, step)
        fresh, metrics = self.buffer.drain()
        reuse = self.reuse.step(fresh, config, allocator.spent / allocator.size)
        fresh = (
            against_the_batch(reuse.groups, loss.divides_by_std) if loss.baseline == "batch" else reuse.groups
        )
        limit = allocator.advantage_limit
        fresh = [with_advantages(group, normalize_std=loss.divides_by_std, limit=limit) for group in fresh]
        batches = self.store.batches(fresh, step, config.trainer.replay, reuse.settings, random)
        metrics["advantage_abs_mean"] = fmean(abs(a) for group in fresh for a in group.advantages or [])
        metrics |= self._reuse_metrics(fresh, batches, config)
        if config.reuse.updates:
            metrics |= self.reuse.metrics()
        batches = [reuse.trained(batch) for batch in batches]
        if below := loss.thin_below or reuse.thin_share * largest_advantage(batches):
            batches = [thin(batch, below, random) for batch in batches]
        return [for_rewards(batch, config, reuse.rate_share * lr) for batch in batches], metrics

    def by_the_teacher(
        self, score: Callable[[list[Group]], list[Group]], config: Config, step: int, lr: float
    ) -> tuple[list[Update], Metrics]:
        """Likewise. Only the fresh rollouts go to `score`, since the store keeps what it says."""
        fresh, metrics = self.buffer.drain()
        fresh = [replace(group, advantages=[1.0] * len(group.rollouts)) for group in score(fresh)]
        reuse = config.reuse.model_copy(update={"updates": config.updates_under_the_teacher})
        batches = self.store.batches(fresh, step, config.trainer.replay, reuse, _random(config, step))
        log_ratios = np.concatenate(
            [rollout.teacher_log_ratio for group in fresh for rollout in group.rollouts]
        )
        # The KL's estimate from the sampled tokens. The learner's own replaces it where that is the loss.
        metrics["teacher_kl"] = -float(log_ratios.mean())
        if metrics["unscored_ratio"] == 1:
            metrics["reward_mean"] = None
        metrics |= self._reuse_metrics(fresh, batches, config)
        return [for_the_teacher(batch, config, lr) for batch in batches], metrics

    def forget_rollouts(self) -> None:
        self.store = Store()

    def _reuse_metrics(self, fresh: list[Group], batches: list[list[Group]], config: Config) -> Metrics:
        metrics = {
            "replayed_rollouts": sum(map(len, batches)) - len(fresh),
            "entropy_left": self.entropy.share,
        }
        if len(batches) > 1:
            metrics["memory_mib"] = self.store.mib
        if config.rollout.carry_over:
            stale = sum(int(r.sampled[: r.stale_tokens].sum()) for group in fresh for r in group.rollouts)
            metrics["stale_token_ratio"] = stale / sum(group.response_tokens for group in fresh)
        return metrics


def _random(config: Config, step: int) -> np.random.Generator:
    return np.random.default_rng(derive_seed(config.seed, "batch", step))
