"""Generating and grading groups over all ranks. Training and evaluation share this."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from cero.collection.grading import Grading
from cero.models.source import ModelSource
from cero.records import Group, Prompt, Request, Rollout, Sampling
from cero.reward import Grader, Submission
from cero.rollout.engine import Engine
from cero.runtime.balance import balance
from cero.runtime.sums import Sums
from cero.runtime.world import World


@dataclass(frozen=True, slots=True)
class Order:
    prompt: Prompt
    count: int
    seed: int
    expected_tokens: float = 0.0  # of one response; it only guides the balancing
    begun: tuple[Rollout, ...] = ()  # these two are as in Request
    due: bool = False


@dataclass(frozen=True)
class Collector:
    engine: Engine
    grader: Grader
    source: ModelSource
    world: World
    tensor_parallel: int
    max_steps: int = 0  # as a reward in TRL's style is told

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
        replica, place = divmod(self.world.rank, self.tensor_parallel)
        costs = [order.count * (len(order.prompt.token_ids) + order.expected_tokens) for order in orders]
        mine = balance(costs, self.world.size // self.tensor_parallel)[replica]
        if enough is not None:  # oldest first, or with few slots the cheap groups would never get their turn
            mine.sort()
        requests = [
            Request(order.prompt.token_ids, order.count, order.seed, order.begun, order.due)
            for order in (orders[index] for index in mine)
        ]
        if enough is not None:  # each replica stops at its own share, so that none has to ask the others
            enough = math.ceil(enough * sum(r.count for r in requests) / sum(order.count for order in orders))

        grading = Grading(self.grader)
        drawn: dict[int, list[Rollout]] = {}

        def submissions(index: int) -> list[Submission]:
            whole = [] if any(rollout.unfinished for rollout in drawn[index]) else drawn[index]
            return [self._submission(orders[index].prompt, rollout, sampling, step) for rollout in whole]

        for position, rollouts in self.engine.generate(requests, sampling, enough):
            if place == 0:  # the replica's other ranks hold the same rollouts
                drawn[mine[position]] = rollouts
                if not self.grader.batch_wide:
                    grading.submit({mine[position]: submissions(mine[position])})
        shares = self.world.gather((drawn, self.engine.decode_steps - passes))
        drawn = {index: rollouts for share, _ in shares for index, rollouts in share.items()}
        if self.grader.batch_wide and self.world.is_main:  # one call, whatever the number of ranks
            grading.submit({index: submissions(index) for index in range(len(orders))})
        verdicts = grading.finish(self.world)
        groups = [Group(order.prompt.token_ids, drawn[n], verdicts[n]) for n, order in enumerate(orders)]
        return groups, Sums(
            generate_seconds=time.perf_counter() - started - grading.seconds,
            reward_seconds=grading.seconds,
            decode_steps=max(count for _, count in shares),
        )

    def text(self, rollout: Rollout) -> str:
        return self.source.decode(rollout.token_ids.tolist())

    def _submission(self, prompt: Prompt, rollout: Rollout, sampling: Sampling, step: int) -> Submission:
        return Submission(
            gold=prompt.problem.gold,
            response=self.text(rollout),
            prompt=prompt.problem.text,
            opens_thinking=prompt.opens_thinking,
            truncated=rollout.truncated,
            row=prompt.problem.row,
            token_ids=rollout.token_ids.tolist(),
            step=step,
            max_steps=self.max_steps,
            tokens_to_spare=sampling.max_new_tokens - len(rollout.token_ids),
        )
