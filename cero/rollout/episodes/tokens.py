"""An episode as one growing list of token ids. Each function gives a new rollout, and leaves the old one alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cero.records import Episode, Rollout, StopReason

BLANK = Rollout(np.zeros(0, np.int32), np.zeros(0, np.float32), StopReason.UNFINISHED)


def episode_of(rollout: Rollout) -> Episode:
    return rollout.episode or Episode([], [])


def changed(rollout: Rollout, **of_episode: Any) -> Rollout:
    return replace(rollout, episode=replace(episode_of(rollout), **of_episode))


def failed(rollout: Rollout, cause: str) -> Rollout:
    return replace(changed(rollout, failure=cause, awaits_reply=False), stop_reason=StopReason.FAILED)


def turn_start(rollout: Rollout) -> int:
    return rollout.given[-1][1] if rollout.given else 0


def begins_with(rollout: Rollout, start: Rollout) -> bool:
    return np.array_equal(rollout.token_ids[: len(start.token_ids)], start.token_ids)


def with_turn(
    rollout: Rollout, tokens: Sequence[int], logprobs: Sequence[float], reason: StopReason
) -> Rollout:
    """The latest turn, whole or in part, takes the place of what there was of it."""
    return changed(
        _spliced(rollout, turn_start(rollout), tokens, logprobs),
        awaits_reply=reason is not StopReason.UNFINISHED,
        last_turn=reason,
    )


def with_given(rollout: Rollout, tokens: Sequence[int]) -> Rollout:
    start = len(rollout.token_ids)
    longer = _spliced(rollout, start, tokens, [0.0] * len(tokens))
    return replace(longer, given=(*rollout.given, (start, start + len(tokens))))


def _spliced(rollout: Rollout, start: int, tokens: Sequence[int], logprobs: Sequence[float]) -> Rollout:
    return replace(
        rollout,
        token_ids=np.concatenate([rollout.token_ids[:start], np.array(tokens, np.int32)]),
        logprobs=np.concatenate([rollout.logprobs[:start], np.array(logprobs, np.float32)]),
    )
