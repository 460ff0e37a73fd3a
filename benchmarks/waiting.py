"""A simulation of the share of a step that ranks lose to long responses, on H100s.

CERO's own scheduler and sharing run on an engine that only counts. A pass takes the time of reading the weights and
the KV cache, or of its arithmetic. A rank waits while its passes are not full, while it computes a partial rollout's
context again, and until the slowest rank is done.
"""

import argparse
import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from cero.config import Config, load_config
from cero.records import GroupRequest, Rollout, StopReason
from cero.rollout.collector import share_of_enough, shares_of
from cero.rollout.rows import Row
from cero.rollout.scheduler import generate
from cero.training.preflight.memory import estimate_memory, kv_bytes_a_token
from scripts.gpu_test.shapes import shape_of

BYTES_A_SECOND, FLOPS, PASS_SECONDS = 2.6e12, 6e14, 0.001
LEARNING_FLOPS = 8 / 0.8  # for each parameter and token: four passes with checkpointing, and a fifth lost
PROMPT, MEAN_TOKENS, SIGMA = [0] * 150, 1600, 0.8
STEPS, WARM_UP = 14, 6
CASES = [
    *(("qwen3_4b.yaml", [], ranks) for ranks in (4, 8, 64)),
    *(("qwen3_4b.yaml", ["rollout.carry_over=true"], ranks) for ranks in (8, 64)),
    *(("qwen3_4b_nodes.yaml", ["rollout.carry_over=false"], ranks) for ranks in (8, 64)),
    *(("qwen3_4b_nodes.yaml", list[str](), ranks) for ranks in (8, 64)),
]


@dataclass(frozen=True)
class Sampler:
    parameters: int
    kv_bytes: float  # of a token
    cache_tokens: int
    rows: int


class CountingEngine:
    """A `Decoding` whose every call runs until the next row ends."""

    cache_tokens: int | None = None
    computed_tokens = 0

    def __init__(self, sampler: Sampler, lengths: dict[int, int]) -> None:
        self._sampler, self._lengths = sampler, lengths
        self._queue: deque[tuple[Row, int]] = deque()
        self._running: list[tuple[Row, int]] = []  # each with its whole length
        self.seconds = self.useful_seconds = 0.0

    @property
    def busy(self) -> bool:
        return bool(self._queue or self._running)

    def add(self, row: Row) -> None:
        if not row.token_ids:  # a token is its row's first seed, by which a partial rollout is known again
            row.token_ids, row.logprobs = [row.seed], [0.0]
        self._queue.append((row, self._lengths[row.token_ids[0]]))

    def advance(self) -> Iterator[Row]:
        sampler = self._sampler
        held = sum(len(PROMPT) + len(row.token_ids) for row, _ in self._running)
        while self._queue and len(self._running) < sampler.rows and held < 0.9 * sampler.cache_tokens:
            self._running.append(self._queue.popleft())
            again = len(self._running[-1][0].token_ids)
            held += len(PROMPT) + again
            self.seconds += again * 2 * sampler.parameters / FLOPS
        rows = len(self._running)
        passes = min(length - len(row.token_ids) for row, length in self._running)
        fixed = PASS_SECONDS + 2 * sampler.parameters * max(1 / BYTES_A_SECOND, rows / FLOPS)
        cache = (held + rows * passes / 2) * sampler.kv_bytes / BYTES_A_SECOND
        fullness = min(1.0, max(rows / sampler.rows, held / (0.9 * sampler.cache_tokens)))
        self.seconds += passes * (fixed + cache)
        self.useful_seconds += passes * (fullness * fixed + cache)
        for row, length in self._running:
            row.token_ids += [0] * passes
            if len(row.token_ids) == length:
                row.stop_reason = StopReason.ENDED
        ended = [row for row, _ in self._running if row.ended]
        self._running = [each for each in self._running if not each[0].ended]
        return iter(ended)


def simulate(config: Config, ranks: int, seed: int) -> dict[str, float]:
    shape, rollout, batch = shape_of(config.model.path), config.rollout, config.trainer.batch_rollouts
    memory = estimate_memory(config, shape, ranks, 80, len(PROMPT) + rollout.max_new_tokens)
    sampler = Sampler(
        memory.parameters, kv_bytes_a_token(shape, 2), memory.kv_cache_tokens, rollout.max_concurrent
    )
    rng, size = np.random.default_rng(seed), config.allocator.rollouts_per_prompt
    lengths: dict[int, int] = {}
    carried: list[GroupRequest] = []
    steps = []
    for step in range(STEPS):
        while size * len(carried) < batch * (rollout.in_flight if rollout.carry_over else 1):
            carried.append(replace(GroupRequest.of_tokens(PROMPT, size, len(lengths)), first_step=step))
            drawn = rng.lognormal(math.log(MEAN_TOKENS) - SIGMA**2 / 2, SIGMA, size)
            lengths |= enumerate(drawn.clip(2, rollout.max_new_tokens).astype(int).tolist(), len(lengths))
        carried = [replace(each, due=step - each.first_step >= rollout.carry_steps) for each in carried]
        engines = [CountingEngine(sampler, lengths) for _ in range(ranks)]
        groups = _generated(engines, carried, batch if rollout.carry_over else None)
        whole = [each for group in groups if not any(r.unfinished for r in group) for each in group]
        tokens = sum(len(each.token_ids) for each in whole)
        learning = LEARNING_FLOPS * sampler.parameters * tokens / FLOPS / ranks
        seconds = max(engine.seconds for engine in engines) + learning
        useful = float(np.mean([engine.useful_seconds for engine in engines])) + learning
        steps.append((seconds, useful, len(whole), tokens, sum(each.stale_tokens for each in whole)))
        carried = [
            replace(request, begun=tuple(replace(r, stale_tokens=len(r.token_ids)) for r in group))
            for request, group in zip(carried, groups, strict=True)
            if any(each.unfinished for each in group)
        ]
    seconds, useful, rollouts, tokens, stale = np.mean(steps[WARM_UP:], axis=0)
    return {
        "waiting": 1 - useful / seconds,
        "seconds": seconds,
        "rollouts": rollouts,
        "stale": stale / tokens,
    }


def _generated(
    engines: Sequence[CountingEngine], requests: Sequence[GroupRequest], enough: int | None
) -> list[list[Rollout]]:
    groups: dict[int, list[Rollout]] = {}
    for engine, share in zip(engines, shares_of(requests, len(engines)), strict=True):
        mine = sorted(share)
        own = [requests[n] for n in mine]
        drawn = generate(nullcontext(engine), own, enough and share_of_enough(enough, own, requests))
        groups |= {mine[place]: rollouts for place, rollouts in drawn}
    return [groups[n] for n in range(len(requests))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for name, overrides, ranks in CASES:
        found = simulate(load_config(name, overrides), ranks, args.seed)
        print(
            f"{name} {overrides} on {ranks}: {found['waiting']:.0%} of a step of {found['seconds']:.0f} s is waiting. "
            f"{found['rollouts']:,.0f} rollouts a step, {found['stale']:.0%} of whose tokens are from older weights"
        )


if __name__ == "__main__":
    main()
