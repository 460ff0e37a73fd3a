"""One budget for several tasks: each has an allocator of its own, and they take turns by their shares."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cero.allocation.arrays import Flags, Floats, Ints
from cero.allocation.base import Allocator, Plan
from cero.allocation.learned import CeroLearned, checked_features
from cero.allocation.shares import FixedShares, LearnedShares
from cero.config.allocator import AllocatorConfig
from cero.errors import UserError

State = Mapping[str, np.ndarray]


class ByTask(Allocator):
    """Its epoch is the sum of the tasks' epochs, so no prompt comes twice in one."""

    _why_unspent = "a task's rule asked for no more before its last epoch ended"

    def __init__(
        self,
        rule: type[Allocator],
        config: AllocatorConfig,
        evidence: Floats,
        tasks: Ints,
        weights: Floats | None,
        *,
        seed: int,
        batch_rollouts: int,
    ) -> None:
        super().__init__(config, evidence, seed=seed, batch_rollouts=batch_rollouts)
        self._tasks, self._weights = tasks, np.zeros(0) if weights is None else weights / weights.sum()
        self._members = [np.flatnonzero(tasks == task) for task in range(tasks.max() + 1)]
        self.shares = LearnedShares(tasks, batch_rollouts) if weights is None else FixedShares(self._weights)
        self.parts: list[Allocator] = []
        for task, budget in enumerate(self.shares.budgets(self.budget)):
            share = 1 / len(self._members) if weights is None else self._weights[task]
            own_seed = int(np.random.SeedSequence([seed, task]).generate_state(1)[0])
            own = _for_a_task(config, budget, share), evidence[self._members[task]]
            self.parts.append(rule(*own, seed=own_seed, batch_rollouts=max(1, round(share * batch_rollouts))))
        self.advantage_limit, self.predicts = self.parts[0].advantage_limit, self.parts[0].predicts
        self._owed = np.zeros(len(self.parts))  # the rollouts by which each task is behind its share
        self._plans: dict[int, Plan] = {}  # of the pending plan, by task
        self._rewards: Sequence[Sequence[float]] | None = None
        self._gather()

    def prepare(self, **options: Any) -> None:
        """The options are for the tasks' rules."""

    def group_sizes(self) -> Ints:
        return self._joined([part.counts for part in self.parts])

    @property
    def finished(self) -> bool:
        smallest = min(2, *(part.usual_group for part in self.parts))
        return self.left < smallest or all(part.finished for part in self.parts)

    def plan(self, room: int) -> Plan:
        self._require_plannable(room)
        going = np.array([not part.finished for part in self.parts])
        shares = self.shares.now * going / (self.shares.now @ going)
        room, taken, self._plans = min(room, self.left), 0, {}
        owed = self._owed + shares * (room - self._owed @ going)  # a finished task's turns go to the others
        for task, wanted in self._turns(np.where(going, owed, -np.inf), room).items():
            if taken < room:
                self.parts[task].plan(min(wanted, room - taken))
                self._plans[task] = self.parts[task].cut_to(self.left - taken)
                count = int(self._plans[task].counts.sum())
                self._owed[task] -= count
                taken += count
        self._owed += self.shares.now * taken
        plans, next_up = self._plans.values(), self.parts[int(np.where(going, self._owed, -np.inf).argmax())]
        predicted = [plan.predicted for plan in plans if plan.predicted is not None]
        self._pending = Plan(
            np.concatenate([self._members[task][plan.prompts] for task, plan in self._plans.items()]),
            np.concatenate([plan.counts for plan in plans]),
            self.epoch,
            # A rule that plans whole rounds would overfill the batch with one more.
            any(plan.closes_batch for plan in plans) and room - taken <= next_up.usual_group / 2,
            np.concatenate(predicted) if predicted else None,
        )
        self._gather()
        return self._pending

    def note_rewards(self, rewards: Sequence[Sequence[float]]) -> None:
        self._rewards = rewards

    def observe(self, plan: Plan, successes: ArrayLike, trials: ArrayLike | None = None) -> Flags:
        judged, wins = self._checked_outcomes(plan, successes, trials)
        keep = np.zeros(len(wins), bool)
        for task, own in self._split(plan):
            at = self._tasks[plan.prompts] == task
            keep[at] = self.parts[task].observe(
                own, wins[at], *([] if trials is None else [judged.counts[at]])
            )
        if keep.any():
            for part in self.parts:
                part.note_progress()
        outcomes = [
            [1.0] * won + [0.0] * (tried - won) for won, tried in zip(wins, judged.counts, strict=True)
        ]
        self.shares.observe(plan, self._rewards or outcomes)
        self._pending, self._rewards = self._pending if plan.late else None, None
        self._gather()
        return keep

    def defer(self, plan: Plan) -> None:
        self._close(plan)
        for task, own in self._plans.items():
            self.parts[task].defer(own)
        self._gather()

    def metrics(self) -> dict[str, float]:
        """Each is the mean over the tasks."""
        each = [part.metrics() for part in self.parts]
        names = dict.fromkeys(name for own in each for name in own)
        return {name: float(np.mean([own[name] for own in each if name in own])) for name in names}

    def prompt_columns(self) -> dict[str, np.ndarray]:
        each = [part.prompt_columns() for part in self.parts]
        return {name: self._joined([own[name] for own in each]) for name in each[0]}

    def unspent_reason(self) -> str | None:
        notable = super().unspent_reason()
        reasons = (part.unspent_reason() for part in self.parts)
        why = next((reason.partition(" unspent: ")[2] for reason in reasons if reason), "")
        return self._describe_unspent(why.removesuffix(".")) if notable and why else notable

    @property
    def wants_features(self) -> bool:
        return any(part.wants_features for _, part in self._learned())

    def set_features(self, features: ArrayLike) -> None:
        raw = checked_features(features, self.size)
        for members, part in self._learned():
            part.set_features(raw[members])

    def compute_with(self, once: Callable[[Callable[[], Any]], Any]) -> None:
        for _, part in self._learned():
            part.compute_with(once)

    def state_dict(self) -> dict[str, np.ndarray]:
        self._require_observed()
        state = {name: np.array(getattr(self, name)) for name in ("budget", "_tasks", "_weights", "_owed")}
        for task, part in enumerate(self.parts):
            state |= _under(task, part.state_dict())
        return state | _under("shares", self.shares.state_dict())

    def load_state_dict(self, state: State) -> None:
        self._require_the_same(state, "_tasks", "_weights", "budget")
        self.shares.load_state_dict(_of("shares", state))
        for task, part in enumerate(self.parts):
            part.rewind(_of(task, state))
        self._owed, self._rewards = np.array(state["_owed"]), None
        self._gather()

    def extended(self, state: State) -> dict[str, np.ndarray]:
        self._require_the_same(state, "_tasks", "_weights")
        longer = {**state, "budget": np.array(self.budget)}
        for task, part in enumerate(self.parts):
            longer |= _under(task, part.extended(_of(task, state)))
        return longer

    def _turns(self, owed: Floats, room: int) -> dict[int, int]:
        """The rollouts to ask of each task. Each next group goes to the one that is owed most."""
        groups = [part.usual_group for part in self.parts]
        owed, wanted = owed - np.array(groups) / 2, dict[int, int]()
        while room > 0:
            task = int(owed.argmax())
            wanted[task] = wanted.get(task, 0) + groups[task]
            owed[task] -= groups[task]
            room -= groups[task]
        return wanted

    def _split(self, plan: Plan) -> Iterator[tuple[int, Plan]]:
        if not plan.late:
            yield from self._plans.items()
            return
        for task in np.unique(self._tasks[plan.prompts]).tolist():
            at = self._tasks[plan.prompts] == task
            prompts = np.searchsorted(self._members[task], plan.prompts[at])
            predicted = None if plan.predicted is None else plan.predicted[at]
            yield task, replace(plan, prompts=prompts, counts=plan.counts[at], predicted=predicted)

    def _gather(self) -> None:
        self.spent = sum(part.spent for part in self.parts)
        self.epoch = sum(part.epoch for part in self.parts)
        for name in ("rollouts", "successes", "posterior_a", "posterior_b", "slope", "_unjudged"):
            setattr(self, name, self._joined([getattr(part, name) for part in self.parts]))

    def _joined(self, by_task: Sequence[np.ndarray]) -> np.ndarray:
        values = np.concatenate(by_task)
        values[np.concatenate(self._members)] = values.copy()
        return values

    def _learned(self) -> list[tuple[Ints, CeroLearned]]:
        pairs = zip(self._members, self.parts, strict=True)
        return [(members, part) for members, part in pairs if isinstance(part, CeroLearned)]

    def _require_the_same(self, state: State, *keys: str) -> None:
        if not all(np.array_equal(state.get(key, ()), getattr(self, key)) for key in keys):
            raise UserError(
                "the saved allocator has other tasks or weights, or another budget. "
                "Restore those that it was saved with, or start a new run."
            )


def _for_a_task(config: AllocatorConfig, budget: int, share: float) -> AllocatorConfig:
    most = config.rounds.max_groups
    rounds = config.rounds.model_copy(update={"max_groups": most and int(np.ceil(share * most))})
    return config.model_copy(update={"budget": budget, "rounds": rounds})


def _under(owner: int | str, state: State) -> dict[str, np.ndarray]:
    return {f"{owner}:{name}": value for name, value in state.items()}


def _of(owner: int | str, state: State) -> dict[str, np.ndarray]:
    prefix = f"{owner}:"
    return {name.removeprefix(prefix): value for name, value in state.items() if name.startswith(prefix)}
