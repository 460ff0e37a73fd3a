"""Runs a trainer with log-normal response lengths. In both, the nth response begun gets the nth length.

python -m benchmarks.speed.tail SEED MODULE ARGUMENTS
"""

import runpy
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from cero.records import GroupRequest

MEDIAN_TOKENS, SIGMA = 20, 0.8


def log_normal_lengths(seed: int) -> Iterator[int]:
    random = np.random.default_rng(seed)
    while True:
        yield max(1, round(random.lognormal(np.log(MEDIAN_TOKENS), SIGMA)))


@contextmanager
def lengths_in_cero(lengths: Iterator[int]) -> Iterator[None]:
    from cero.rollout.rows import Row, rows_of

    by_seed: dict[int, int] = defaultdict(lambda: next(lengths))  # a carried response keeps its length

    def limited(index: int, request: GroupRequest) -> Iterator[Row]:
        for n, row in enumerate(rows_of(index, request)):
            row.limit = by_seed[request.seed + n] if request.seed else MEDIAN_TOKENS  # 0 is the first probe
            yield row

    with patch("cero.rollout.scheduler.rows_of", limited):
        yield


@contextmanager
def lengths_in_transformers(lengths: Iterator[int]) -> Iterator[None]:
    import torch
    from transformers import ContinuousBatchingManager, GenerationMixin

    generate, add_requests = GenerationMixin.generate, ContinuousBatchingManager.add_requests

    def ending(model: Any, *, input_ids: Any, generation_config: Any, **inputs: Any) -> Any:
        last_places = torch.tensor([next(lengths) for _ in input_ids]) + input_ids.shape[1] - 1

        def force_the_end(so_far: Any, scores: Any) -> Any:
            scores[last_places == so_far.shape[1], generation_config.eos_token_id[0]] = 1e4
            return scores

        return generate(
            model,
            input_ids=input_ids,
            generation_config=generation_config,
            logits_processor=[force_the_end],
            **inputs,
        )

    def limited(manager: Any, inputs: Sequence[list[int]], **settings: Any) -> list[str]:
        most = manager.generation_config.max_new_tokens
        limits = (settings | {"max_new_tokens": min(most, next(lengths))} for _ in inputs)
        return [add_requests(manager, [ids], **limit)[0] for ids, limit in zip(inputs, limits, strict=True)]

    with (
        patch.object(GenerationMixin, "generate", ending),
        patch.object(ContinuousBatchingManager, "add_requests", limited),
    ):
        yield


if __name__ == "__main__":
    _, seed, *sys.argv = sys.argv
    impose = lengths_in_cero if sys.argv[0] == "cero" else lengths_in_transformers
    with impose(log_normal_lengths(int(seed))):
        runpy.run_module(sys.argv[0], run_name="__main__")
