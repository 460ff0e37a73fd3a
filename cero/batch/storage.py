"""The one way in which rollouts are stored: tokens and log-probs end to end, and the rest as a JSON outline."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, fields
from functools import cache
from typing import Any

import numpy as np

from cero.records import Episode, Group, Rollout, Verdict

Arrays = dict[str, np.ndarray]
OUTLINE = "outline"


def store_groups(groups: Sequence[Group]) -> Arrays:
    outline = [
        {
            "prompt": len(group.prompt_ids),
            "rollouts": [[len(rollout.token_ids), _small_fields(rollout)] for rollout in group.rollouts],
            "verdicts": [_small_fields(verdict) for verdict in group.verdicts],
            "advantages": group.advantages,
        }
        for group in groups
    ]
    rollouts = [rollout for group in groups for rollout in group.rollouts]
    return {
        OUTLINE: store_json(outline),
        "prompts": _joined((group.prompt_ids for group in groups), np.int32),
        "tokens": _joined((rollout.token_ids for rollout in rollouts), np.int32),
        "logprobs": _joined((rollout.logprobs for rollout in rollouts), np.float32),
    }


def load_groups(arrays: Mapping[str, np.ndarray]) -> list[Group]:
    """A field that is newer than the arrays takes its default."""
    outline = load_json(arrays[OUTLINE])
    lengths = [length for group in outline for length, _ in group["rollouts"]]
    # One list for all copies of a prompt, as before it was stored. A list takes ten times its array's room.
    as_list = cache(lambda raw: np.frombuffer(raw, np.int32).tolist())
    prompts = pieces(arrays["prompts"], [group["prompt"] for group in outline], np.int32)
    tokens = pieces(arrays["tokens"], lengths, np.int32)
    logprobs = pieces(arrays["logprobs"], lengths, np.float32)
    return [
        Group(
            as_list(next(prompts).tobytes()),
            [_rollout(next(tokens), next(logprobs), **rest) for _, rest in group["rollouts"]],
            [Verdict(**verdict) for verdict in group["verdicts"]],
            group["advantages"],
        )
        for group in outline
    ]


def store_json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value, default=np.generic.item).encode(), np.uint8)


def load_json(array: np.ndarray) -> Any:
    return json.loads(array.astype(np.uint8).tobytes())


def pieces(joined: np.ndarray, lengths: Iterable[int], dtype: type) -> Iterator[np.ndarray]:
    """Copies, so that one surviving rollout does not keep the whole array in memory."""
    start = 0
    for length in lengths:
        yield np.array(joined[start : start + length], dtype)
        start += length


def _joined(parts: Iterable[Any], dtype: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, dtype), *(np.asarray(part, dtype) for part in parts)])


def _small_fields(record: Rollout | Verdict) -> dict[str, Any]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {
        name: asdict(value) if isinstance(value, Episode) else value
        for name, value in values.items()
        if not isinstance(value, np.ndarray)
    }


def _rollout(
    tokens: np.ndarray, logprobs: np.ndarray, given: Any = (), episode: Any = None, **rest: Any
) -> Rollout:
    return Rollout(
        tokens, logprobs, given=tuple(map(tuple, given)), episode=episode and Episode(**episode), **rest
    )
