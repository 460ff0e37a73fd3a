"""Checkpoints of format 1 stored rollouts in three ways. These turn each into today's arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cero.batch.storage import Arrays, pieces, store_groups, store_json
from cero.records import Group, Rollout, Verdict


def buffer_arrays(saved: Mapping[str, Any]) -> Arrays:
    groups = [
        Group(
            group["prompt_ids"],
            [Rollout(np.array(ids), np.array(logprobs), *rest) for ids, logprobs, *rest in group["rollouts"]],
            [Verdict(*verdict) for verdict in group["verdicts"]],
            group.get("advantages"),
        )
        for group in saved["groups"]
    ]
    return store_groups(groups) | {"counts": store_json([saved["tally"], saved.get("recent")])}


def replay_arrays(saved: Mapping[str, np.ndarray]) -> Arrays:
    steps, asked, answered, truncated, successes, rewards, advantages = saved["rows"].reshape(-1, 7).T
    prompts = pieces(saved["prompts"], asked.astype(int), np.int32)
    rollouts = (
        Rollout(ids, logprobs, bool(cut), stale_tokens=len(ids))
        for ids, logprobs, cut in zip(*_responses(saved, answered.astype(int)), truncated, strict=True)
    )
    groups = [
        Group(next(prompts).tolist(), [next(rollouts)], [Verdict(reward, bool(success))], [advantage])
        for success, reward, advantage in zip(successes, rewards, advantages, strict=True)
    ]
    return store_groups(groups) | {"rows": steps.astype(np.int64)}


def carried_arrays(saved: Mapping[str, np.ndarray]) -> Arrays:
    flights, rows = saved["flights"].reshape(-1, 6), saved["rollouts"].reshape(-1, 4)
    rollouts = (
        Rollout(ids, logprobs, bool(cut), stale, bool(unfinished))
        for ids, logprobs, (_, cut, stale, unfinished) in zip(
            *_responses(saved, rows[:, 0]), rows, strict=True
        )
    )
    groups = [Group([], [next(rollouts) for _ in range(begun)], []) for begun in flights[:, 5]]
    return store_groups(groups) | {"flights": flights[:, :5], "predicted": saved["predicted"]}


def _responses(saved: Mapping[str, np.ndarray], lengths: np.ndarray) -> list[Any]:
    return [pieces(saved["tokens"], lengths, np.int32), pieces(saved["logprobs"], lengths, np.float32)]
