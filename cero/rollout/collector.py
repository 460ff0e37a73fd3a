"""Generating and grading groups over all ranks. Training and evaluation share this."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest

from cero.distributed.balance import balance
from cero.distributed.world import ALONE, Replica, World
from cero.errors import BlockedLoopError
from cero.models.source import ModelSource
from cero.records import Group, Prompt, Rollout, Sampling
from cero.reward import Grader, Submission
from cero.rollout.engine import Engine
from cero.rollout.episodes.factory import JobFactory
from cero.rollout.grading import Grading
from cero.rollout.job import RolloutJob
from cero.rollout.orders import Order
from cero.rollout.row_calls import RowCalls
from cero.rollout.rows import Endings
from cero.rollout.scheduler import Round, mirror
from cero.sums import Sums

Drawn = Iterator[tuple[int, list[Rollout], Sequence[RolloutJob]]]  # with the plays that a reward will look at


@dataclass(frozen=True)
class Task:
    """What becomes of the prompts that name it."""

    grader: Grader
    player: JobFactory = field(default_factory=JobFactory)
    row_calls: RowCalls | None = None


@dataclass(frozen=True)
class Collector:
    engine: Engine
    grader: Grader  # of all prompts, unless there are `tasks`
    source: ModelSource
    world: World
    tensor_parallel: int
    max_steps: int = 0  # as a reward in TRL's style is told
    tasks: Mapping[str, Task] = field(default_factory=dict)
    replica: Replica = ALONE  # these two are needed where a task has turns
    stop: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "tasks", self.tasks or {"": Task(self.grader)})

    def collect(
        self, orders: Sequence[Order], sampling: Sampling, *, step: int = 0, enough: int | None = None
    ) -> tuple[list[Group], Sums]:
        """Every rank gets every group, in the orders' order, and what each phase cost.

        With `enough`, groups beyond that many rollouts may come back unfinished, and without verdicts. The first
        orders are then served first.
        """
        if not orders:
            return [], Sums()
        started, passes = time.perf_counter(), self.engine.decode_steps
        tasks = [self.tasks[order.prompt.problem.task] for order in orders]
        mine = self._share(orders, oldest_first=enough is not None)
        if enough is not None:  # each replica stops at its own share, so that none has to ask the others
            enough = math.ceil(
                enough * sum(orders[n].count for n in mine) / sum(order.count for order in orders)
            )
        grading, costs, fault = Grading(), Sums(), ""
        drawn: dict[int, list[Rollout]] = {}
        kept: dict[int, Sequence[RolloutJob]] = {}

        def submissions(index: int) -> list[Submission]:
            whole = [] if any(rollout.unfinished for rollout in drawn[index]) else drawn[index]
            pairs = zip_longest(whole, kept.get(index, ()))
            return [self._submission(orders[index].prompt, r, own, sampling, step) for r, own in pairs]

        try:
            for position, rollouts, own in self._generate([orders[n] for n in mine], sampling, enough, costs):
                index = mine[position]
                if self.world.rank % self.tensor_parallel:  # the replica's first rank holds the same rollouts
                    continue
                drawn[index], kept[index] = rollouts, own
                if not tasks[index].grader.batch_wide:
                    grading.submit(tasks[index].grader, {index: submissions(index)})
                    if own:  # at once, or a large evaluation would hold every environment that it has made
                        grading.once_graded(index, partial(_finish, own))
        except BlockedLoopError as error:  # all ranks raise it together
            fault = str(error)
        shares = self.world.gather((drawn, self.engine.decode_steps - passes, costs, fault))
        if cause := next((fault for *_, fault in shares if fault), None):
            raise BlockedLoopError(cause)
        drawn = {index: rollouts for share, *_ in shares for index, rollouts in share.items()}
        for task in (task for task in self.tasks.values() if task.grader.batch_wide):
            # One call, whatever the number of ranks. But environments cannot leave theirs.
            here = sorted(kept) if task.grader.needs_environments else range(len(orders) * self.world.is_main)
            grading.submit(task.grader, {index: submissions(index) for index in here if tasks[index] is task})
        verdicts = grading.finish(self.world)
        _finish(play for index, own in kept.items() if tasks[index].grader.batch_wide for play in own)
        groups = [
            Group(tasks[n].player.prompt_ids(order.prompt), drawn[n], verdicts[n])
            for n, order in enumerate(orders)
        ]
        waited = costs["environment_seconds"]
        totals = Sums(
            generate_seconds=time.perf_counter() - started - grading.seconds - waited,
            reward_seconds=grading.seconds,
            decode_steps=max(count for _, count, *_ in shares),
        )
        if any(task.player.has_turns for task in tasks):
            totals.add(environment_seconds=waited)
            for name in ("computed_tokens", "distinct_tokens"):
                totals[name] = sum(own[name] for _, _, own, _ in shares)
        return groups, totals

    def text(self, rollout: Rollout) -> str:
        return rollout.text(self.source.decode)

    def opened(self, prompts: Sequence[Prompt]) -> Sequence[Prompt]:
        """Each prompt with the tokens that one of its rollouts begins with. Every rank does a share."""
        if not any(task.player.open_by_themselves for task in self.tasks.values()):
            return prompts
        found: dict[int, Prompt] = {}
        for name, task in self.tasks.items():
            mine = range(self.world.rank, len(prompts), self.world.size)
            places = [place for place in mine if prompts[place].problem.task == name]
            found.update(zip(places, task.player.opened([prompts[place] for place in places]), strict=True))
        found = {place: prompt for share in self.world.gather(found) for place, prompt in share.items()}
        return [found[place] for place in range(len(prompts))]

    @property
    def _players(self) -> list[JobFactory]:
        return [task.player for task in self.tasks.values()]

    def _share(self, orders: Sequence[Order], oldest_first: bool) -> list[int]:
        """This replica's orders. An episode that was put off stays where its environment is."""
        replica, held = self.world.rank // self.tensor_parallel, []
        if any(player.has_turns for player in self._players):
            held = self.world.gather([seed for player in self._players for seed in player.held])
        homes = {seed: number for number, seeds in enumerate(held[:: self.tensor_parallel]) for seed in seeds}
        free = [n for n, order in enumerate(orders) if not (order.begun and order.seed in homes)]
        costs = [
            orders[n].count * (len(orders[n].prompt.token_ids) + orders[n].expected_tokens) for n in free
        ]
        mine = [n for n, order in enumerate(orders) if order.begun and homes.get(order.seed) == replica]
        mine += [free[place] for place in balance(costs, self.world.size // self.tensor_parallel)[replica]]
        # Or with few slots the cheap groups would never get their turn.
        return sorted(mine) if oldest_first else mine

    def _generate(
        self, orders: Sequence[Order], sampling: Sampling, enough: int | None, costs: Sums
    ) -> Drawn:
        """Responses need no leader, since every rank of a replica knows them all beforehand."""
        players = [self.tasks[order.prompt.problem.task].player for order in orders]
        if not any(player.has_turns for player in (players if enough is None else self._players)):
            drawn = self.engine.generate([order.request for order in orders], sampling, enough)
            yield from ((place, rollouts, []) for place, rollouts in drawn)
            return
        fault = None
        with self.engine.decoding(Endings(sampling, self.source, self.stop), enough is not None) as decoding:
            if not self.replica.leads:
                mirror(decoding, self.replica)
                return
            pairs = enumerate(zip(players, orders, strict=True))
            groups = [player.plays(place, order, sampling.max_new_tokens) for place, (player, order) in pairs]
            round_ = Round(groups, [o.due for o in orders], enough, any(player.exact for player in players))
            try:
                for player in self._players:
                    player.begin_a_round(enough is not None)
                for place, plays in round_.on(decoding, self.replica):
                    own = players[place].part_with(orders[place], plays)
                    yield place, [play.rollout for play in plays], own
                costs.add(environment_seconds=round_.waited_seconds)
                costs.add(
                    computed_tokens=decoding.computed_tokens, distinct_tokens=round_.room.distinct_tokens
                )
            except BlockedLoopError as error:  # the engine and the mirrors are first left in good order
                fault = error
            self.replica.from_leader(None)
        if fault:
            raise fault

    def _submission(
        self, prompt: Prompt, rollout: Rollout, play: RolloutJob | None, sampling: Sampling, step: int
    ) -> Submission:
        row_calls = self.tasks[prompt.problem.task].row_calls
        return Submission(
            gold=prompt.problem.gold,
            response=self.text(rollout),
            prompt=prompt.problem.text,
            opens_thinking=(rollout.episode or prompt).opens_thinking,
            truncated=rollout.truncated,
            row=prompt.problem.row,
            token_ids=rollout.token_ids[rollout.sampled].tolist(),
            step=step,
            max_steps=self.max_steps,
            tokens_to_spare=sampling.max_new_tokens - rollout.sampled_tokens,
            episode=rollout.episode,
            environment=play and play.environment,
            thread=play.thread if play else None,
            calls=row_calls.in_response(prompt, rollout) if row_calls else None,
        )


def _finish(plays: Iterable[RolloutJob]) -> None:
    for play in plays:
        play.finish()
