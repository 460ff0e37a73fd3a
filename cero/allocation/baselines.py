"""Plain GRPO, and DAPO's dynamic sampling (arXiv 2503.14476)."""

import math

import numpy as np

from cero.allocation.arrays import Flags, Ints
from cero.allocation.base import Allocator, Plan
from cero.config.allocator import AllocatorConfig


class Uniform(Allocator):
    """The same group for every prompt, for as many passes over the pool as the budget pays for."""

    def prepare(self) -> None:
        self._largest_group = self.config.even_group_size
        in_pairs = min(self.budget, self.config.passes_in_pairs * 2 * self.size)
        rest = math.ceil((self.budget - in_pairs) / (self.size * self._largest_group))
        self.epochs = math.ceil(in_pairs / (2 * self.size)) + rest

    @property
    def usual_group(self) -> int:
        return 2 if self.epoch < self.config.passes_in_pairs else self._largest_group

    def group_sizes(self) -> Ints:
        return np.full(self.size, self.usual_group)


class Dapo(Uniform):
    """Uniform groups, of which only those with both a success and a failure are trained on."""

    def prepare(self) -> None:
        super().prepare()
        self._fruitless_rollouts = 0

    @property
    def finished(self) -> bool:
        return super().finished or self._gave_up

    def note_progress(self) -> None:
        self._fruitless_rollouts = 0

    def unspent_reason(self) -> str | None:
        if not self._gave_up:
            return None
        return self._describe_unspent(
            f"it gave up after {self._fruitless_rollouts:,} rollouts in a row in which every group was all "
            "right or all wrong. Check the reward and the prompts, or raise allocator.dapo_patience"
        )

    @property
    def _gave_up(self) -> bool:
        return self.left >= 2 and self._fruitless_rollouts >= self.config.dapo_patience * self.batch_rollouts

    def _review(self, plan: Plan, successes: Ints) -> Flags:
        mixed = (successes > 0) & (successes < plan.counts)
        self._fruitless_rollouts = 0 if mixed.any() else self._fruitless_rollouts + int(plan.counts.sum())
        return mixed


class Idle(Allocator):
    """For a run that has no prompts, since it has only SFT."""

    def __init__(self) -> None:
        super().__init__(AllocatorConfig(), np.zeros((0, 2)), seed=0, batch_rollouts=1)

    def group_sizes(self) -> Ints:
        return np.zeros(0, np.int64)
