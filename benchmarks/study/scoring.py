"""Held-out scores, from samples."""

from collections.abc import Sequence

import numpy as np

from cero.records import GroupRequest, Prompt, Sampling
from cero.rollout.collector import Collector
from cero.rollout.seeds import derive_seed

SAMPLES, PROMPTS_AT_ONCE = 16, 16


def sampled_scores(
    collector: Collector, prompts: Sequence[Prompt], new_tokens: int, seed: int = 0
) -> dict[str, float]:
    """Accuracy and pass@16 in percent, nats a token, and tokens a response."""
    requests = [
        GroupRequest(prompt, SAMPLES, derive_seed(seed, "eval", prompt.problem.id)) for prompt in prompts
    ]
    groups = [
        group
        for start in range(0, len(requests), PROMPTS_AT_ONCE)
        for group in collector.collect(requests[start : start + PROMPTS_AT_ONCE], Sampling(new_tokens, 1.0))[
            0
        ]
    ]
    successes = np.array([group.successes for group in groups])
    logprobs = np.concatenate(
        [rollout.logprobs[rollout.sampled] for group in groups for rollout in group.rollouts]
    )
    scores = {
        "accuracy": 100 * successes.mean() / SAMPLES,
        "pass_at_16": 100 * (successes > 0).mean(),
        "entropy": -logprobs.mean(),
        "response_tokens": len(logprobs) / SAMPLES / len(groups),
    }
    return {name: round(float(value), 3) for name, value in scores.items()}
