"""Generating and grading groups over all ranks. Training and evaluation share this."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, zip_longest

from cero.collection.episodes import Episodes
from cero.collection.grading import Grading
from cero.collection.orders import Order as Order
from cero.collection.row_calls import RowCalls
from cero.environment.session import Session
from cero.errors import BlockedLoopError
from cero.models.source import ModelSource
from cero.records import Group, Prompt, Request, Rollout, Sampling
from cero.reward import Grader, Submission
from cero.rollout.engine import Engine
from cero.runtime.balance import balance
from cero.runtime.sums import Sums
from cero.runtime.world import World


@dataclass(frozen=True)
class Collector:
    engine: Engine
    grader: Grader
    source: ModelSource
    world: World
    tensor_parallel: int
    max_steps: int = 0  # as a reward in TRL's style is told
    episodes: Episodes | None = None
    row_calls: RowCalls | None = None

    def collect(
        self, orders: Sequence[Order], sampling: Sampling, *, step: int = 0, enough: int | None = None
    ) -> tuple[list[Group], Sums]:
        """Every rank gets every group, in the orders' order, and what each phase cost.

        With `enough`, groups beyond that many rollouts may come back unfinished, and without verdicts. The first
        orders are then served first.
        """
        if not orders:
            return [], Sums()
        started, passes, waited = time.perf_counter(), self.engine.decode_steps, self._waited_seconds
        mine = self._share(orders, oldest_first=enough is not None)
        if enough is not None:  # each replica stops at its own share, so that none has to ask the others
            enough = math.ceil(
                enough * sum(orders[n].count for n in mine) / sum(order.count for order in orders)
            )

        grading = Grading(self.grader)
        drawn: dict[int, list[Rollout]] = {}
        sessions: dict[int, list[Session]] = {}

        def submissions(index: int) -> list[Submission]:
            whole = [] if any(rollout.unfinished for rollout in drawn[index]) else drawn[index]
            pairs = zip_longest(whole, sessions.get(index, ()))
            return [self._submission(orders[index].prompt, r, own, sampling, step) for r, own in pairs]

        for position, rollouts, own in self._generate([orders[index] for index in mine], sampling, enough):
            # The replica's other ranks hold the same rollouts.
            if self.world.rank % self.tensor_parallel == 0:
                drawn[mine[position]], sessions[mine[position]] = rollouts, own
                if not self.grader.batch_wide:
                    grading.submit({mine[position]: submissions(mine[position])})
                    if own:  # at once, or a large evaluation would hold every environment that it has made
                        grading.once_graded(mine[position], partial(_close, own))
        fault = self.episodes and self.episodes.fault
        shares = self.world.gather((drawn, self.engine.decode_steps - passes, fault))
        if cause := next((fault for *_, fault in shares if fault), None):
            raise BlockedLoopError(cause)
        drawn = {index: rollouts for share, *_ in shares for index, rollouts in share.items()}
        if self.grader.batch_wide and self.grader.needs_environments:  # which cannot leave their rank
            grading.submit({index: submissions(index) for index in sorted(sessions)})
        elif self.grader.batch_wide and self.world.is_main:  # one call, whatever the number of ranks
            grading.submit({index: submissions(index) for index in range(len(orders))})
        verdicts = grading.finish(self.world)
        if self.grader.batch_wide:
            _close(chain(*sessions.values()))
        shared = self.episodes.prompt_ids if self.episodes else lambda prompt: prompt.token_ids
        groups = [Group(shared(order.prompt), drawn[n], verdicts[n]) for n, order in enumerate(orders)]
        waited = self._waited_seconds - waited
        return groups, Sums(
            generate_seconds=time.perf_counter() - started - grading.seconds - waited,
            reward_seconds=grading.seconds,
            decode_steps=max(count for _, count, _ in shares),
            **({"environment_seconds": waited} if self.episodes else {}),
        )

    def text(self, rollout: Rollout) -> str:
        return rollout.text(self.source.decode)

    @property
    def _waited_seconds(self) -> float:
        return self.episodes.waited_seconds if self.episodes else 0.0

    def _share(self, orders: Sequence[Order], oldest_first: bool) -> list[int]:
        """This replica's orders. An episode that was put off stays where its environment is."""
        replica = self.world.rank // self.tensor_parallel
        held = self.world.gather(self.episodes.held)[:: self.tensor_parallel] if self.episodes else []
        homes = {seed: number for number, seeds in enumerate(held) for seed in seeds}
        free = [n for n, order in enumerate(orders) if not (order.begun and order.seed in homes)]
        costs = [
            orders[n].count * (len(orders[n].prompt.token_ids) + orders[n].expected_tokens) for n in free
        ]
        mine = [n for n, order in enumerate(orders) if order.begun and homes.get(order.seed) == replica]
        mine += [free[place] for place in balance(costs, self.world.size // self.tensor_parallel)[replica]]
        # Or with few slots the cheap groups would never get their turn.
        return sorted(mine) if oldest_first else mine

    def _generate(
        self, orders: Sequence[Order], sampling: Sampling, enough: int | None
    ) -> Iterator[tuple[int, list[Rollout], list[Session]]]:
        if self.episodes:
            return self.episodes.generate(orders, sampling, enough)
        requests = [Request(o.prompt.token_ids, o.count, o.seed, o.begun, o.due) for o in orders]
        return ((place, rollouts, []) for place, rollouts in self.engine.generate(requests, sampling, enough))

    def _submission(
        self, prompt: Prompt, rollout: Rollout, session: Session | None, sampling: Sampling, step: int
    ) -> Submission:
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
            environment=session and session.environment,
            thread=session.thread if session else None,
            calls=self.row_calls.in_response(prompt, rollout) if self.row_calls else None,
        )


def _close(sessions: Iterable[Session]) -> None:
    for session in sessions:
        session.finish()
