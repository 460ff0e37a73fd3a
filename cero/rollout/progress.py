"""What the engines share: which responses to decode, when each one ends, and when to put the rest off."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from cero.models.source import ModelSource
from cero.records import Request, Rollout, Sampling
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
    ended: bool = False
    truncated: bool = False
    limit: int = sys.maxsize  # on its tokens, where that is less than the sampling's

    def rollout(self) -> Rollout:
        tokens, logprobs = np.array(self.token_ids, np.int32), np.array(self.logprobs, np.float32)
        return Rollout(tokens, logprobs, self.truncated, self.stale_tokens, unfinished=not self.ended)


class Decoding(Protocol):
    """An engine at work. Rows may join between any two passes."""

    @property
    def busy(self) -> bool: ...

    def add(self, row: Row) -> None: ...

    def advance(self) -> Iterator[Row]:
        """One pass through the model. Yields the rows that end in it."""


class Endings:
    """Where a row ends."""

    def __init__(self, sampling: Sampling, source: ModelSource, stop: Sequence[str]) -> None:
        self.sampling, self._source, self._stop = sampling, source, stop
        self._stop_window = max((len(text.encode()) for text in stop), default=0) + 1

    def room(self, row: Row) -> int:
        return min(self.sampling.max_new_tokens, row.limit) - len(row.token_ids)

    def add(self, row: Row, token_ids: Sequence[int], logprobs: Sequence[float]) -> None:
        for token, logprob in zip(token_ids, logprobs, strict=True):
            row.token_ids.append(token)
            row.logprobs.append(logprob)
            stopped = token in self._source.stop_ids or (bool(self._stop) and self._spells_a_stop(row))
            row.truncated = not stopped and self.room(row) <= 0
            if stopped or row.truncated:
                row.ended = True
                return

    def _spells_a_stop(self, row: Row) -> bool:
        tail = self._source.tokenizer.decode(row.token_ids[-self._stop_window :])
        return any(text in tail for text in self._stop)


class Progress(Endings):
    """Everything here counts tokens and never time, so the same requests are always cut at the same place."""

    def __init__(
        self,
        requests: Sequence[Request],
        sampling: Sampling,
        source: ModelSource,
        stop: Sequence[str],
        enough: int | None,
    ) -> None:
        super().__init__(sampling, source, stop)
        self._requests = requests
        self._wanted = sum(request.count for request in requests) if enough is None else enough
        self._groups = {index: list(_rows(index, request)) for index, request in enumerate(requests)}
        self.rows = [row for rows in self._groups.values() for row in rows if not row.ended]

    @property
    def done(self) -> bool:
        return not self._groups or (
            self._wanted <= 0 and not any(self._requests[i].due for i in self._groups)
        )

    def through(self, engine: AbstractContextManager[Decoding]) -> Iterator[tuple[int, list[Rollout]]]:
        with engine as decoding:
            for row in self.rows:
                decoding.add(row)
            while not self.done:
                for row in decoding.advance():
                    yield from self.completed_by(row)
        yield from self.put_off()

    def completed_by(self, row: Row) -> Iterator[tuple[int, list[Rollout]]]:
        """The row's group, if that has just become whole."""
        if row.ended and all(other.ended for other in self._groups[row.request]):
            rows = self._groups.pop(row.request)
            self._wanted -= len(rows)
            yield row.request, [each.rollout() for each in rows]

    def put_off(self) -> Iterator[tuple[int, list[Rollout]]]:
        for index, rows in self._groups.items():
            yield index, [row.rollout() for row in rows]


def _rows(index: int, request: Request) -> Iterator[Row]:
    if not request.begun:
        yield from (Row(index, request.prompt_ids, request.seed + n) for n in range(request.count))
    for n, old in enumerate(request.begun):
        tokens = old.token_ids.tolist()
        # The same seed again would give the new tokens the random numbers of the first ones.
        seed = derive_seed(request.seed + n, len(tokens)) if tokens else request.seed + n
        context, logprobs = request.prompt_ids + tokens, old.logprobs.tolist()
        yield Row(index, context, seed, tokens, logprobs, old.stale_tokens, not old.unfinished, old.truncated)
