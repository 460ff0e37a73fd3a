"""Runs CERO, and writes down the tokens of each update. Given trials, it takes the next one's settings at each step.

python -m benchmarks.speed.stages.in_cero TRIALS_JSON cero ARGUMENTS
"""

import json
import runpy
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from cero.cli.heap import keep_freed_memory
from cero.records import Update
from cero.runs.folder import RunFolder, json_lines

UPDATES = "updates.jsonl"
WARM_BYTES = 6 * 10**9


def warm_the_heap() -> None:
    """Or the first trial, and any that needs more memory than those before it, would pay for new pages."""
    keep_freed_memory()
    bytearray(b"x") * WARM_BYTES


@contextmanager
def noting_updates(trials: Sequence[Mapping[str, int]]) -> Iterator[None]:
    from cero.learner import loading
    from cero.learner.grpo import Learner
    from cero.learner.head import ChunkedHead

    learn, share_out, forward, place = Learner.learn, loading.share_out, ChunkedHead.forward, 0

    def noted(learner: Learner, update: Update) -> dict[str, float]:
        nonlocal place
        (samples,), metrics = update.mini_batches, learn(learner, update)
        row = {
            "prompts": [sample.prompt_ids for sample in samples],
            "responses": [sample.rollout.token_ids.tolist() for sample in samples],
            "trained_tokens": sum(sample.rollout.sampled_tokens for sample in samples),
        }
        RunFolder.of(learner._config.output_dir).append(UPDATES, json_lines([row]))
        place = min(place + 1, len(trials) - 1)  # passes may follow the last update
        return metrics

    def shared_as_tried(samples: Any, ranks: int, _: int, **named: bool) -> Any:
        return share_out(samples, ranks, trials[place]["micro_batch_tokens"], **named)

    def chunked_as_tried(head: ChunkedHead, *arguments: Any) -> Any:
        head.chunk_tokens = trials[place]["logit_chunk_tokens"]
        return forward(head, *arguments)

    with ExitStack() as stack:
        stack.enter_context(patch.object(Learner, "learn", noted))
        if trials:
            stack.enter_context(patch.object(loading, "share_out", shared_as_tried))
            stack.enter_context(patch.object(ChunkedHead, "forward", chunked_as_tried))
        yield


if __name__ == "__main__":
    _, listed, *sys.argv = sys.argv
    if json.loads(listed):
        warm_the_heap()
    with noting_updates(json.loads(listed)):
        runpy.run_module(sys.argv[0], run_name="__main__")
