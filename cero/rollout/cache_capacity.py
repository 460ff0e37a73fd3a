"""Opening no more episodes than the engine's cache holds. More would evict each other's earlier turns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cero.rollout.job import Kind, RolloutJob
from cero.rollout.rows import Row

USABLE = 0.9  # of the cache. Blocks are not filled to the last token, and lengths are only guessed
FADE = 0.5  # a round


@dataclass
class Use:
    sequences: list[list[int]] = field(default_factory=list)  # none of which begins another
    shared: int = 0  # of its opening, with the job that opened before it
    own: int = 0  # of its longest sequence, beyond that


class CacheCapacity:
    """Each open job has room set aside for the length that its kind is expected to reach."""

    def __init__(self, tokens: int | None, remembers: bool) -> None:
        """If it `remembers`, earlier rounds say what to expect. A checkpoint does not hold those."""
        self._tokens, self._remembers = tokens, remembers
        self._open: dict[RolloutJob, Use] = {}
        self._ended, self._ended_tokens = Counter[Kind](), Counter[Kind]()
        self._openings: dict[Kind, list[int]] = {}
        self._free: dict[Kind, float] = {}  # how many more fit, until anything changes
        self.distinct_tokens = 0  # each job's own, counted once however many of its rows hold them

    def __contains__(self, job: RolloutJob) -> bool:
        return job in self._open

    def fits(self, job: RolloutJob) -> bool:
        if not (self._tokens and job.kind.fits_the_cache and self._open):
            return True
        if job.kind not in self._free:
            each = {other.kind: other for other in (*self._open, job)}
            expected = {kind: max(1.0, self._expected(other)) for kind, other in each.items()}
            taken = sum(max(use.own, expected[other.kind]) for other, use in self._open.items())
            taken += max(use.shared for use in self._open.values())
            self._free[job.kind] = (USABLE * self._tokens - taken) / expected[job.kind]
        return self._free[job.kind] >= 1

    @property
    def all_have_spoken(self) -> bool:
        return all(use.sequences for use in self._open.values())

    def opened(self, job: RolloutJob) -> None:
        self._open[job] = Use()
        self._free = {kind: free - 1 for kind, free in self._free.items() if kind is job.kind}

    def drawn(self, job: RolloutJob, row: Row) -> None:
        if (use := self._open.get(job)) is None:
            return
        sequence = row.sequence
        if not use.sequences:
            use.shared = _alike(self._openings.get(job.kind, []), row.context)
            self._openings[job.kind] = row.context
        known = [_alike(earlier, sequence) for earlier in use.sequences]
        self.distinct_tokens += len(sequence) - max(known, default=0)
        use.sequences = [s for s, alike in zip(use.sequences, known, strict=True) if alike < len(s)]
        use.sequences.append(sequence)
        use.own, self._free = max(use.own, len(sequence) - use.shared), {}

    def ended(self, job: RolloutJob) -> None:
        use, self._free = self._open.pop(job), {}
        if use.sequences:
            self._ended[job.kind] += 1
            self._ended_tokens[job.kind] += use.own

    def remember(self) -> None:
        for kind, jobs in self._ended.items():
            tokens, count = kind.history
            kind.history = [FADE * tokens + self._ended_tokens[kind], FADE * count + jobs]

    def _expected(self, job: RolloutJob) -> float:
        tokens, count = job.kind.history
        if not (self._remembers and count):
            # The first to end are the short ones, so the tokens of those still open count too.
            growing = sum(use.own for other, use in self._open.items() if other.kind is job.kind)
            tokens, count = self._ended_tokens[job.kind] + growing, self._ended[job.kind]
        return min(job.most_tokens, tokens / count) if count else job.most_tokens


def _alike(one: Sequence[int], other: Sequence[int]) -> int:
    """The length of their common beginning."""
    overlap = min(len(one), len(other))
    if one[:overlap] == other[:overlap]:
        return overlap
    return int((np.array(one[:overlap]) != np.array(other[:overlap])).argmax())
