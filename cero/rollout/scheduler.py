"""The one scheduler: which jobs are open, which rows the engine decodes, and when the rest are put off.

Only waiting for an environment rests on time. Without that, the same requests are always cut at the same place.
"""

import math
import sys
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, suppress
from itertools import chain
from queue import Empty, SimpleQueue
from typing import Any

from cero.distributed.world import ALONE, Replica
from cero.records import GroupRequest, Rollout
from cero.rollout.cache_capacity import CacheCapacity
from cero.rollout.job import Kind, Response, RolloutJob
from cero.rollout.rows import Decoding, Row, rows_of
from cero.user_code.threads import WATCH_SECONDS, Watch, never_stop, serve_until, wait_for

STRAGGLER_SECONDS = 0.01  # an idle engine waits this long for more replies, so as not to spend a pass on one
# Once it has been idle for this long, computing turns again costs nothing, and it opens this share more.
IDLE_SECONDS, IDLE_GROWTH = 0.25, 0.25


def generate(
    engine: AbstractContextManager[Decoding],
    requests: Sequence[GroupRequest],
    enough: int | None,
    watch: Watch = never_stop,
) -> Iterator[tuple[int, list[Rollout]]]:
    """An engine's `generate`. The engine itself queues the responses that it has no room for."""
    kind = Kind(fits_the_cache=False)
    groups = [responses(index, request, kind) for index, request in enumerate(requests)]
    with engine as decoding:
        for index, jobs in Round(groups, [request.due for request in requests], enough).on(
            decoding, before_a_pass=watch
        ):
            yield index, [job.rollout for job in jobs]


def responses(
    index: int, request: GroupRequest, kind: Kind | None = None, most_tokens: int = sys.maxsize
) -> list[Response]:
    return [Response(row, kind or Kind(), most_tokens) for row in rows_of(index, request)]


def mirror(decoding: Decoding, replica: Replica) -> None:
    """What a replica's other ranks do while its leader runs a round. The leader ends it by sending None."""
    for rows in iter(replica.from_leader, None):
        _advance(decoding, rows)


class Round:
    def __init__(
        self,
        groups: Sequence[Sequence[RolloutJob]],
        due: Sequence[bool],
        enough: int | None,
        exact: bool = False,
    ) -> None:
        """It is `done` once whole groups hold `enough` jobs, and none that is `due` is left."""
        self.groups, self._due, self._exact = dict(enumerate(groups)), due, exact
        self._wanted = sum(map(len, groups)) if enough is None else enough
        self._unopened: dict[Kind, deque[RolloutJob]] = defaultdict(deque)
        self._left = Counter[int]()  # by group
        for job in (job for job in chain(*groups) if job.wants_opening):
            self._unopened[job.kind].append(job)
            self._left[job.group] += 1
        self._open = Counter[Kind]()
        self._waiting, self._speaking = Waiting(exact), dict[int, tuple[RolloutJob, Row]]()
        self.waited_seconds = 0.0  # with nothing to decode

    @property
    def done(self) -> bool:
        return not self.groups or (self._wanted <= 0 and not any(map(self._must_wait, self.groups)))

    def on(
        self,
        decoding: Decoding,
        replica: Replica = ALONE,
        before_a_pass: Watch = never_stop,
        while_waiting: Watch = never_stop,
    ) -> Iterator[tuple[int, Sequence[RolloutJob]]]:
        """Yields each group as soon as it is whole, and at the end those that are put off."""
        self.capacity, beyond = CacheCapacity(decoding.cache_tokens, remembers=not self._exact), 0
        while not self.done:
            ready, rows = self._opened(beyond), []
            beyond, idle, began = 0, not (ready or self._speaking), time.perf_counter()
            may_grow = idle and any(self._unopened.values()) and self.capacity.all_have_spoken
            ready += self._waiting.take(idle, IDLE_SECONDS if may_grow else math.inf, while_waiting)
            self.waited_seconds += time.perf_counter() - began if idle else 0
            if idle and not ready:
                beyond = 1 + int(IDLE_GROWTH * self._open.total())
            for job in ready:
                for row in job.take():
                    rows.append(row)
                    self._speaking[id(row)] = job, row
                yield from self._went_on(job)
            if not self._speaking:
                continue
            before_a_pass()
            for row in _advance(decoding, replica.from_leader(rows)):
                job, _ = self._speaking.pop(id(row))
                self.capacity.drawn(job, row)
                if job in self.capacity:  # an agent may end before its rows do
                    job.drawn(row)
                    yield from self._went_on(job)
        yield from self._put_off()

    def land(self, group: int) -> Sequence[RolloutJob]:
        self._wanted -= len(jobs := self.groups.pop(group))
        return jobs

    def _must_wait(self, group: int) -> bool:
        """A group whose episodes have all ended may still be getting its environments back."""
        return self._due[group] or not any(job.unfinished for job in self.groups[group])

    def _opened(self, beyond: int) -> list[RolloutJob]:
        """Those that can be taken from at once. The kinds take turns, and `beyond` need no room in the cache."""
        ready, queues = [], deque(filter(None, self._unopened.values()))
        while queues:
            job = (queue := queues.popleft())[0]
            if not (job.may_open(self._open[job.kind]) and (beyond > 0 or self.capacity.fits(job))):
                continue
            beyond -= 1
            self._open[job.kind] += 1
            self.capacity.opened(queue.popleft())
            job.open()
            if not self._waiting.add(job):
                ready.append(job)
            if queue:
                queues.append(queue)
        return ready

    def _went_on(self, job: RolloutJob) -> Iterator[tuple[int, Sequence[RolloutJob]]]:
        if job.unfinished:
            self._waiting.add(job)
        else:
            job.ended()
            self.capacity.ended(job)
            self._open[job.kind] -= 1
            self._left[job.group] -= 1
            if not self._left[job.group]:
                yield job.group, self.land(job.group)

    def _put_off(self) -> Iterator[tuple[int, Sequence[RolloutJob]]]:
        unended = defaultdict[RolloutJob, list[Row]](list)
        for job, row in self._speaking.values():
            self.capacity.drawn(job, row)
            unended[job].append(row)
        for job, rows in unended.items():
            job.put_off(rows)
        self.capacity.remember()
        yield from list(self.groups.items())


class Waiting:
    """The jobs that wait for their environments."""

    def __init__(self, exact: bool) -> None:
        self._exact = exact
        self._news: dict[RolloutJob, Future[Any]] = {}
        self._done: SimpleQueue[RolloutJob] = SimpleQueue()

    def add(self, job: RolloutJob) -> bool:
        """Whether it has anything to wait for."""
        if job not in self._news and (news := job.news()):
            self._news[job] = news
            if not self._exact:
                news.add_done_callback(lambda _: self._done.put(job))
        return job in self._news

    def take(self, idle: bool, patience: float, watch: Watch) -> list[RolloutJob]:
        """Those that have news. In an exact run that is none while the engine is at work, and then all."""
        serve_until(lambda: True, watch)
        if self._exact:
            ready = list(self._news) if idle else []
            for job in ready:
                wait_for(self._news[job], watch)
        else:
            ready = self._first(time.monotonic() + patience, watch) if idle else []
            ready += [self._done.get() for _ in range(self._done.qsize())]
        for job in ready:
            del self._news[job]
        return ready

    def _first(self, until: float, watch: Watch) -> list[RolloutJob]:
        """The next job that has news, if one does by then."""
        serve_until(lambda: not self._done.empty() or time.monotonic() > until, watch)
        while (left := until - time.monotonic()) > 0 or not self._done.empty():
            with suppress(Empty):
                job = self._done.get(timeout=max(0, min(left, WATCH_SECONDS)))
                wait(self._news.values(), STRAGGLER_SECONDS)
                return [job]
            watch()
        return []


def _advance(decoding: Decoding, rows: Sequence[Row]) -> list[Row]:
    for row in rows:
        decoding.add(row)
    return list(decoding.advance())
