"""What every allocator shares: the budget, the walk through an epoch, the posterior and the saved state."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cero.allocation.arrays import Flags, Floats, Ints
from cero.allocation.utility import informativeness
from cero.config.allocator import AllocatorConfig
from cero.errors import UserError

NOTABLE_UNSPENT_SHARE = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """The groups to generate next. It may be empty, holds a prompt at most once, and lies in one epoch."""

    prompts: Ints  # positions in the pool
    counts: Ints  # rollouts for each: at least 2, except under cero_learned
    epoch: int
    closes_batch: bool = False  # update the policy after this plan, even if the batch is not full
    predicted: Floats | None = None  # each prompt's pass rate by a learned prior, before these rollouts
    late: bool = False  # some groups of a plan that was deferred


class Allocator(ABC):
    """A rule only has to give `group_sizes`. Build one with `create_allocator`.

    Every attribute that is a number or a numeric array is saved with a checkpoint.
    """

    advantage_limit: float | None = None
    predicts = False  # whether its plans have `predicted`
    _one_update_an_epoch = False
    _follows_budget: tuple[str, ...] = ("budget",)
    _never_changed: tuple[str, ...] = ()  # arrays that a state need not copy
    _why_unspent = "the rule asked for no more before its last epoch ended"

    def __init__(self, config: AllocatorConfig, evidence: Floats, *, seed: int, batch_rollouts: int) -> None:
        """`evidence` is [prompt, 2]: the successes and failures known before the run."""
        self.config = config
        self.size = len(evidence)
        self.budget = config.budget or config.epochs * self.size * config.rollouts_per_prompt
        self.batch_rollouts = batch_rollouts
        self.spent = 0
        self.epoch = 0
        self.epochs = math.ceil(self.budget / max(1, self.size * config.rollouts_per_prompt))
        self.rollouts = np.zeros(self.size, np.int64)
        self.successes = np.zeros(self.size, np.int64)
        self.posterior_a = config.prior[0] + evidence[:, 0]
        self.posterior_b = config.prior[1] + evidence[:, 1]
        self.slope: Floats = np.full(self.size, np.nan)
        self.order: Ints = np.arange(self.size)  # this epoch's shuffle
        self.counts = np.zeros(self.size, np.int64)  # this epoch's group sizes, by prompt
        self._unjudged = np.zeros(self.size, np.int64)  # rollouts since the prompt's latest outcome
        self._rule = zlib.crc32(config.name.encode())
        self._seed = seed
        self._largest_group = config.max_rollouts
        self._retention = config.forgetting
        self._queue = np.zeros(0, np.int64)  # the prompts that this epoch samples, in order
        self._queue_totals = np.zeros(1, np.int64)  # the rollouts ahead of each place in the queue
        self._cursor = 0
        self._pending: Plan | None = None
        self.prepare(**config.options)

    def prepare(self) -> None:  # noqa: B027
        """Set up the rule's own state. `allocator.options` arrive as keyword arguments."""

    @abstractmethod
    def group_sizes(self) -> ArrayLike:
        """Each prompt's rollouts in the epoch that is starting: 0, or from 2 to `max_rollouts`."""

    def end_epoch(self) -> None:  # noqa: B027
        """Learn from the epoch that gave out `counts`. The posterior already holds its rewards."""

    def metrics(self) -> dict[str, float]:
        return {}

    @property
    def left(self) -> int:
        return self.budget - self.spent

    @property
    def finished(self) -> bool:
        return self.epoch >= self.epochs or self.left < 2

    @property
    def usual_group(self) -> int:
        """The rollouts by which a plan grows."""
        return self._largest_group

    @property
    def informativeness(self) -> Floats:
        return informativeness(self.posterior_a, self.posterior_b) * self._chance_of_an_outcome

    @property
    def _chance_of_an_outcome(self) -> Floats:
        """A prompt that no reward applies to stays uncertain for ever, and yet teaches nothing."""
        return self.config.rollouts_per_prompt / (self.config.rollouts_per_prompt + self._unjudged)

    def plan(self, room: int) -> Plan:
        """The next groups, up to the first that reaches `room` or the epoch's end. They are charged now."""
        self._require_plannable(room)
        if self._cursor == len(self._queue):
            self._begin_epoch()
        start, stop = self._cursor, len(self._queue)
        if not self._one_update_an_epoch:
            target = self._queue_totals[start] + min(room, self.left)
            stop = min(stop, int(np.searchsorted(self._queue_totals, target)))
        prompts, counts = self._groups(self._queue[start:stop].copy())
        self._cursor = stop
        self.spent += int(counts.sum())
        self._pending = Plan(prompts, counts, self.epoch, self._one_update_an_epoch and stop > start)
        return self._pending

    def cut_to(self, most: int) -> Plan:
        """The latest plan with at most so many rollouts, for a budget that others draw on too."""
        assert self._pending is not None
        plan = self._pending
        counts = np.diff(np.minimum(np.cumsum(plan.counts), most), prepend=0)
        kept = counts >= np.minimum(plan.counts, 2)
        self.spent -= int(plan.counts.sum() - counts[kept].sum())
        predicted = None if plan.predicted is None else plan.predicted[kept]
        self._pending = replace(plan, prompts=plan.prompts[kept], counts=counts[kept], predicted=predicted)
        return self._pending

    def note_rewards(self, rewards: Sequence[Sequence[float]]) -> None:  # noqa: B027
        """The rewards in each of the groups that `observe` gets next. They say more than successes do."""

    def note_progress(self) -> None:  # noqa: B027
        """Some task of the run had a group to train on."""

    def observe(self, plan: Plan, successes: ArrayLike, trials: ArrayLike | None = None) -> Flags:
        """Take each group's number of successes, and say which groups to train on.

        `trials` is each group's number of rollouts with an outcome, where that is less than its size.
        """
        pending, wins = self._checked_outcomes(plan, successes, trials)
        self._unjudged[pending.prompts] = np.where(
            pending.counts, 0, self._unjudged[pending.prompts] + plan.counts
        )
        self.rollouts[pending.prompts] += pending.counts
        self.successes[pending.prompts] += wins
        self.posterior_a[pending.prompts] += wins
        self.posterior_b[pending.prompts] += pending.counts - wins
        keep = self._review(pending, wins)
        if not plan.late:
            self.defer(plan)
        return keep

    def defer(self, plan: Plan) -> None:
        """Go on without the latest plan's results. `observe` takes them later, in plans marked `late`."""
        self._close(plan)
        if self._cursor == len(self._queue):
            self._forget()
            self.end_epoch()
            self.epoch += 1

    def prompt_columns(self) -> dict[str, np.ndarray]:
        names = ("rollouts", "successes", "posterior_a", "posterior_b", "slope")
        return {name: getattr(self, name).copy() for name in names}

    def unspent_reason(self) -> str | None:
        """How much is left and why, once the run has finished with much of its budget unspent."""
        if self.finished and self.left > max(1, NOTABLE_UNSPENT_SHARE * self.budget):
            return self._describe_unspent(self._why_unspent)
        return None

    def state_dict(self) -> dict[str, np.ndarray]:
        self._require_observed()
        numeric = {name: value for name, value in vars(self).items() if _is_numeric(value)}
        return {
            name: value if name in self._never_changed else np.array(value) for name, value in numeric.items()
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        own = self.state_dict()
        if own.keys() - state.keys() or any(state[key] != own[key] for key in ("_rule", "size", "budget")):
            raise UserError(
                "the saved allocator has another rule, number of prompts or budget. "
                "Restore the settings and data it was saved with, or start a new run."
            )
        for name, value in state.items():
            setattr(self, name, value.item() if value.ndim == 0 else np.array(value))

    def rewind(self, state: Mapping[str, np.ndarray]) -> None:
        """Back to a state from before the latest plans, whose results will not come."""
        self._pending = None
        self.load_state_dict(state)

    def extended(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A state that was saved under a smaller budget, made to go on under this allocator's."""
        own = self.state_dict()
        added = math.ceil((self.budget - int(state["budget"])) * self.epochs / self.budget)
        epochs = np.array(max(self.epochs, int(state["epochs"]) + added))
        return {**state, **{name: own[name] for name in self._follows_budget}, "epochs": epochs}

    def _checked_outcomes(
        self, plan: Plan, successes: ArrayLike, trials: ArrayLike | None
    ) -> tuple[Plan, Ints]:
        """The plan with its trials as its counts, and the successes."""
        pending = plan if plan.late else self._pending
        if pending is None or not np.array_equal(plan.prompts, pending.prompts):
            raise ValueError("observe() takes the latest plan, once")
        if trials is not None:
            tried = np.asarray(trials)
            if tried.shape != pending.counts.shape or not _whole_and_between(tried, 0, pending.counts).all():
                raise ValueError("observe() takes trials as it takes successes")
            pending = replace(pending, counts=tried.astype(np.int64))
        wins = np.asarray(successes)
        if wins.shape != pending.counts.shape or not _whole_and_between(wins, 0, pending.counts).all():
            raise ValueError("observe() takes a whole number for each group, from 0 to the group's size")
        return pending, wins.astype(np.int64)

    def _close(self, plan: Plan) -> None:
        if self._pending is None or not np.array_equal(plan.prompts, self._pending.prompts):
            raise ValueError("defer() takes the latest plan, once")
        self._pending = None

    def _begin_epoch(self) -> None:
        self.order = np.random.default_rng([self._seed, self.epoch]).permutation(self.size)
        wanted = self._checked(np.asarray(self.group_sizes()))[self.order]
        affordable = np.diff(np.minimum(np.cumsum(wanted), self.left), prepend=0)
        affordable[affordable == 1] = 0  # a group of one has no advantage to learn from
        self.counts[self.order] = affordable
        self._queue = self.order[affordable > 0]
        self._queue_totals = np.concatenate([[0], np.cumsum(self.counts[self._queue])])
        self._cursor = 0

    def _checked(self, sizes: np.ndarray) -> Ints:
        if sizes.shape != (self.size,) or sizes.dtype.kind not in "iuf":
            raise UserError(
                f"{self.config.name}: group_sizes() must return a number for each of the {self.size:,} "
                f"prompts, not {sizes.dtype} of shape {sizes.shape}."
            )
        valid = (sizes == 0) | _whole_and_between(sizes, 2, self._largest_group)
        if not valid.all():
            raise UserError(
                f"{self.config.name}: group_sizes() asked for a group of {sizes[~valid][0]}. A size is 0, "
                f"or a whole number from 2 to allocator.max_rollouts ({self._largest_group})."
            )
        return sizes.astype(np.int64)

    def _groups(self, prompts: Ints) -> tuple[Ints, Ints]:
        return prompts, self.counts[prompts]

    def _review(self, plan: Plan, successes: Ints) -> Flags:
        return np.ones(len(successes), bool)

    def _forget(self) -> None:
        if self._retention < 1:
            a, b = self.config.prior
            self.posterior_a = a + self._retention * (self.posterior_a - a)
            self.posterior_b = b + self._retention * (self.posterior_b - b)

    def _require_plannable(self, room: int) -> None:
        self._require_observed()
        if self.finished or room < 1:
            raise ValueError("plan() needs an allocator that is not finished, and a room of at least 1")

    def _require_observed(self) -> None:
        if self._pending is not None:
            raise ValueError("call observe() with the latest plan first, even if it is empty")

    def _describe_unspent(self, why: str) -> str:
        return (
            f"{self.config.name} left {self.left:,} of {self.budget:,} rollouts "
            f"({self.left / self.budget:.0%}) unspent: {why}."
        )


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float | np.generic | np.ndarray) and np.asarray(value).dtype.kind in "biuf"


def _whole_and_between(values: np.ndarray, low: int, high: int | Ints) -> Flags:
    return (values >= low) & (values <= high) & (values == np.floor(values))
