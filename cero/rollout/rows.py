"""What the engines share: the rows that they decode, and where each one ends."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from cero.models.source import ModelSource
from cero.records import GroupRequest, Rollout, Sampling, StopReason
from cero.rollout.seeds import derive_seed


@dataclass
class Row:
    """One response, or one turn of an episode."""

    request: int
    context: list[int]  # the prompt, and what the response already had
    seed: int
    token_ids: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)
    stale_tokens: int = 0
    stop_reason: StopReason = StopReason.UNFINISHED
    limit: int = sys.maxsize  # on its tokens, where that is less than the sampling's
    stop: tuple[str, ...] = ()  # strings that end it, beside the run's
    grammar: str = ""  # which all its tokens must follow

    def __post_init__(self) -> None:
        self._had = len(self.token_ids)

    @property
    def ended(self) -> bool:
        return self.stop_reason is not StopReason.UNFINISHED

    @property
    def sequence(self) -> list[int]:
        """The context, and all that has been drawn after it."""
        return self.context + self.token_ids[self._had :]

    @property
    def length(self) -> int:
        return len(self.context) + len(self.token_ids) - self._had

    def rollout(self) -> Rollout:
        tokens, logprobs = np.array(self.token_ids, np.int32), np.array(self.logprobs, np.float32)
        return Rollout(tokens, logprobs, self.stop_reason, self.stale_tokens)


class Decoding(Protocol):
    """An engine at work. Rows may join between any two passes."""

    cache_tokens: int | None  # the room in which it keeps earlier turns, if it does
    computed_tokens: int  # so far, those that it had to compute again included

    @property
    def busy(self) -> bool: ...

    def add(self, row: Row) -> None: ...

    def advance(self) -> Iterator[Row]:
        """One pass through the model. Yields the rows that end in it."""


class Endings:
    """Where a row ends."""

    def __init__(self, sampling: Sampling, source: ModelSource, stop: Sequence[str]) -> None:
        self.sampling, self._source, self._stop = sampling, source, stop

    def tokens_left(self, row: Row) -> int:
        return min(self.sampling.max_new_tokens, row.limit) - len(row.token_ids)

    def add(self, row: Row, token_ids: Sequence[int], logprobs: Sequence[float]) -> None:
        for token, logprob in zip(token_ids, logprobs, strict=True):
            row.token_ids.append(token)
            row.logprobs.append(logprob)
            if token in self._source.stop_ids or self._spells_a_stop(row):
                row.stop_reason = StopReason.ENDED
            elif self.tokens_left(row) <= 0:
                row.stop_reason = StopReason.TRUNCATED
            if row.ended:
                return

    def _spells_a_stop(self, row: Row) -> bool:
        if not (self._stop or row.stop):
            return False
        stops = (*self._stop, *row.stop)
        tail = self._source.tokenizer.decode(row.token_ids[-max(len(text.encode()) for text in stops) - 1 :])
        return any(text in tail for text in stops)


def rows_of(index: int, request: GroupRequest) -> Iterator[Row]:
    if not request.begun:
        yield from (Row(index, request.prompt.token_ids, request.seed + n) for n in range(request.count))
    for n, old in enumerate(request.begun):
        tokens = old.token_ids.tolist()
        # The same seed again would give the new tokens the random numbers of the first ones.
        seed = derive_seed(request.seed + n, len(tokens)) if tokens else request.seed + n
        context, logprobs = request.prompt.token_ids + tokens, old.logprobs.tolist()
        yield Row(index, context, seed, tokens, logprobs, old.stale_tokens, old.stop_reason)
