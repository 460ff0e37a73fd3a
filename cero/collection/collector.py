"""Generating and grading groups over all ranks. Training and evaluation share this."""

import time
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass

from cero.models.source import ModelSource
from cero.records import Group, Prompt, Request, Rollout, Sampling, Verdict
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


@dataclass(frozen=True)
class Collector:
    engine: Engine
    grader: Grader
    source: ModelSource
    world: World
    tensor_parallel: int

    def collect(self, orders: Sequence[Order], sampling: Sampling) -> tuple[list[Group], Sums]:
        """Every rank gets every group, in the orders' order, and the seconds that each phase took."""
        if not orders:
            return [], Sums()
        started = time.perf_counter()
        replica, place = divmod(self.world.rank, self.tensor_parallel)
        costs = [order.count * (len(order.prompt.token_ids) + order.expected_tokens) for order in orders]
        mine = balance(costs, self.world.size // self.tensor_parallel)[replica]
        requests = [
            Request(orders[index].prompt.token_ids, orders[index].count, orders[index].seed) for index in mine
        ]

        pending = {}
        for position, rollouts in self.engine.generate(requests, sampling):
            if place == 0:  # the replica's other ranks hold the same rollouts
                prompt = orders[mine[position]].prompt
                pending[mine[position]] = rollouts, [self._submit(prompt, rollout) for rollout in rollouts]
        generated = time.perf_counter()
        groups = {
            index: Group(orders[index].prompt.token_ids, rollouts, [verdict.result() for verdict in verdicts])
            for index, (rollouts, verdicts) in pending.items()
        }
        grading = time.perf_counter() - generated
        for share in self.world.gather(groups):
            groups = groups | share
        seconds = Sums(generate_seconds=time.perf_counter() - started - grading, reward_seconds=grading)
        return [groups[index] for index in range(len(orders))], seconds

    def text(self, rollout: Rollout) -> str:
        return self.source.decode(rollout.token_ids.tolist())

    def _submit(self, prompt: Prompt, rollout: Rollout) -> Future[Verdict]:
        submission = Submission(
            gold=prompt.problem.gold,
            response=self.text(rollout),
            prompt=prompt.problem.text,
            opens_thinking=prompt.opens_thinking,
            truncated=rollout.truncated,
        )
        return self.grader.submit(submission)
