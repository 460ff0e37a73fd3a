"""Knapsack RL (arXiv 2509.25849): each batch's rollouts are shared out among its prompts."""

import heapq

import numpy as np

from cero.allocation.arrays import Flags, Floats, Ints
from cero.allocation.base import Allocator, Plan
from cero.config.allocator import KNAPSACK_LARGEST_GROUP as LARGEST_GROUP

SMALLEST_GROUP = 2
WINDOW = 16  # the latest rewards that make a prompt's pass rate
ROLLOUTS_TO_TRUST = 8  # with fewer, a prompt gets the average group
MISS_CHANCE = 0.1  # a prompt has enough once its likelier outcome fills a group this rarely


class Knapsack(Allocator):
    advantage_limit = 5.0

    def prepare(self) -> None:
        self._largest_group = LARGEST_GROUP
        # A group's rewards have no order, so each is stored as the group's mean. The newest come first.
        self._recent = np.zeros((self.size, WINDOW))

    @property
    def usual_group(self) -> int:
        return self.config.rollouts_per_prompt

    def group_sizes(self) -> Ints:
        return np.full(self.size, self.config.rollouts_per_prompt)

    def _groups(self, prompts: Ints) -> tuple[Ints, Ints]:
        counts = self.counts[prompts]
        known = self.rollouts[prompts] >= ROLLOUTS_TO_TRUST
        rates = self._recent[prompts[known]].sum(axis=1) / np.minimum(self.rollouts[prompts[known]], WINDOW)
        counts[known] = share_out(rates, int(counts[known].sum()))
        # With the largest group last, no shorter part of the plan fills the batch.
        ascending = np.argsort(counts, kind="stable")
        return prompts[ascending], counts[ascending]

    def _review(self, plan: Plan, successes: Ints) -> Flags:
        source = np.arange(WINDOW) - plan.counts[:, None]
        older = np.take_along_axis(self._recent[plan.prompts], np.maximum(source, 0), axis=1)
        self._recent[plan.prompts] = np.where(
            source < 0, (successes / plan.counts.clip(min=1))[:, None], older
        )
        return super()._review(plan, successes)


def share_out(rates: Floats, total: int) -> Ints:
    """Group sizes that add up to `total`, for prompts with these pass rates."""
    counts = np.full(len(rates), SMALLEST_GROUP)
    mixed = (rates > 0) & (rates < 1)
    enough = np.log(MISS_CHANCE) / np.log(np.maximum(rates, 1 - rates)[mixed])
    wanted = int(np.minimum(enough, LARGEST_GROUP).astype(int).sum())
    counts[mixed] = add_by_value(counts[mixed], rates[mixed], min(wanted, total - int(counts.sum())))
    for tier in (np.flatnonzero(rates == 0), np.flatnonzero(rates == 1)):
        if len(tier):
            each, remainder = divmod(total - int(counts.sum()), len(tier))
            counts[tier] = np.minimum(counts[tier] + each + (np.arange(len(tier)) < remainder), LARGEST_GROUP)
    # What no all-wrong or all-right prompt can take goes back to the others, so that the batch is full.
    counts[mixed] = add_by_value(counts[mixed], rates[mixed], total - int(counts.sum()))
    return counts


def add_by_value(counts: Ints, rates: Floats, extra: int) -> Ints:
    """Add rollouts to maximise Σ (1 − pⁿ − (1−p)ⁿ)·p(1−p)². It is concave in n, so greedy is exact."""
    sizes, pass_rates = counts.tolist(), rates.tolist()

    def entry(prompt: int) -> tuple[float, int]:
        p, n = pass_rates[prompt], sizes[prompt]
        return -(p**n * (1 - p) + (1 - p) ** n * p) * p * (1 - p) ** 2, prompt

    heap = sorted(entry(prompt) for prompt, size in enumerate(sizes) if size < LARGEST_GROUP)
    while extra > 0 and heap:
        _, prompt = heapq.heappop(heap)
        sizes[prompt] += 1
        extra -= 1
        if sizes[prompt] < LARGEST_GROUP:
            heapq.heappush(heap, entry(prompt))
    return np.array(sizes, np.int64)
