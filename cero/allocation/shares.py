"""Each task's share of the next rollouts: as the weights say, or by what the task can still teach."""

from collections.abc import Mapping, Sequence

import numpy as np

from cero.allocation.arrays import Floats, Ints
from cero.allocation.base import Plan
from cero.errors import UserError

FLOOR = 0.1  # of an even share, so that a task that has become learnable is noticed
HALF_LIFE_BATCHES = 8
RANGE_LASTS = 4  # times as long. It fades too, or one stray reward would dwarf a task's contrast for good
# An untried task counts as this many rollouts at a pass rate of one half.
HOPED_ROLLOUTS, HOPED_CONTRAST = 4, 0.5


class FixedShares:
    def __init__(self, shares: Floats) -> None:
        self.now = shares

    def budgets(self, budget: int) -> list[int]:
        ends = [round(budget * share) for share in np.cumsum(self.now)[:-1].tolist()]
        budgets = np.diff([0, *ends, budget])
        if budgets.min() < 2:
            raise UserError(
                f"a task's weight is {self.now[budgets.argmin()]:.2g} of the whole, which gives it under 2 of the "
                f"{budget:,} rollouts. Raise that weight or allocator.budget, or remove the task."
            )
        return budgets.tolist()

    def observe(self, plan: Plan, rewards: Sequence[Sequence[float]]) -> None:
        """Weights do not follow the rewards."""

    def state_dict(self) -> dict[str, np.ndarray]:
        return {}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        """There is none."""


class LearnedShares:
    """A task teaches by its contrast: how far two rewards on one prompt lie apart, as a share of their range.

    With rewards of 0 and 1 that is 2p(1 − p), twice the paper's q. It needs no threshold, and has no scale.
    """

    def __init__(self, tasks: Ints, batch_rollouts: int) -> None:
        self._tasks, self._batch_rollouts, self._sizes = tasks, batch_rollouts, np.bincount(tasks)
        self._gaps, self._rollouts = np.zeros((2, len(self._sizes)))  # faded sums
        self._lowest, self._highest = np.zeros((2, len(self._sizes)))
        # The latest reward, with which a lone rollout is compared.
        self._of_prompt, self._of_task = np.full(len(tasks), np.nan), np.full(len(self._sizes), np.nan)

    @property
    def now(self) -> Floats:
        span = self._highest - self._lowest
        contrasts = self._gaps / np.where(span > 0, span, 1) + HOPED_ROLLOUTS * HOPED_CONTRAST
        # More prompts have more to teach, but in proportion a large task would drown a small one.
        worth = contrasts / (self._rollouts + HOPED_ROLLOUTS) * np.sqrt(self._sizes)
        return (1 - FLOOR) * worth / worth.sum() + FLOOR / len(worth)

    def budgets(self, budget: int) -> list[int]:
        """Any task may come to need nearly all."""
        return [budget] * len(self._sizes)

    def observe(self, plan: Plan, rewards: Sequence[Sequence[float]]) -> None:
        kept = 0.5 ** (int(plan.counts.sum()) / self._batch_rollouts / HALF_LIFE_BATCHES)
        self._gaps, self._rollouts = kept * self._gaps, kept * self._rollouts
        self._lowest, self._highest = kept ** (1 / RANGE_LASTS) * np.array([self._lowest, self._highest])
        for prompt, count, own in zip(plan.prompts, plan.counts, rewards, strict=True):
            task = self._tasks[prompt]
            self._rollouts[task] += count  # also those without a reward, which cost as much and teach nothing
            if not own:
                continue
            earlier = [r for r in (self._of_prompt[prompt], self._of_task[task]) if not np.isnan(r)]
            self._gaps[task] += len(own) * mean_gap([*own, *earlier[:1]] if len(own) == 1 else own)
            self._lowest[task] = min(self._lowest[task], *own)
            self._highest[task] = max(self._highest[task], *own)
            self._of_prompt[prompt] = self._of_task[task] = own[-1]

    def state_dict(self) -> dict[str, np.ndarray]:
        names = ("_gaps", "_rollouts", "_lowest", "_highest", "_of_prompt", "_of_task")
        return {name: getattr(self, name).copy() for name in names}

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        vars(self).update({name: np.array(value) for name, value in state.items()})


def mean_gap(rewards: Sequence[float]) -> float:
    """The mean distance between two of them."""
    count = len(rewards)
    below = np.arange(1, count)
    return float(np.diff(np.sort(rewards)) @ (below * (count - below))) / max(1, count * (count - 1) // 2)
