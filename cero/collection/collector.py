"""Generating and grading groups over all ranks. Training and evaluation share this."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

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

        pending = {}
        for position, rollouts in self.engine.generate(requests, sampling, enough):
            if place == 0:  # the replica's other ranks hold the same rollouts
                prompt = orders[mine[position]].prompt
                whole = [] if any(rollout.unfinished for rollout in rollouts) else rollouts
                submissions = [self._submission(prompt, rollout, sampling, step) for rollout in whole]
                pending[mine[position]] = rollouts, self.grader.submit_group(submissions)
        generated = time.perf_counter()
        groups = {
            index: Group(orders[index].prompt.token_ids, rollouts, [verdict.result() for verdict in verdicts])
            for index, (rollouts, verdicts) in pending.items()
        }
        grading = time.perf_counter() - generated
        shares = self.world.gather((groups, self.engine.decode_steps - passes))
        groups = {index: group for share, _ in shares for index, group in share.items()}
        return [groups[index] for index in range(len(orders))], Sums(
            generate_seconds=time.perf_counter() - started - grading,
            reward_seconds=grading,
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
            tokens_to_spare=sampling.max_new_tokens - len(rollout.token_ids),
        )
