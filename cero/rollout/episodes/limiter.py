"""Keeping to `environment.concurrency`, also with environments that stay open after their episodes."""

from collections import Counter, deque
from concurrent.futures import Future
from typing import NamedTuple

from cero.records import Rollout, Sampling
from cero.rollout.episodes.tokens import BLANK
from cero.rollout.job import Kind, RolloutJob


class Seeds(NamedTuple):
    group: int
    own: int


class Limits(NamedTuple):
    context: int  # the tokens of one sequence
    sampling: Sampling

    @property
    def new_tokens(self) -> int:
        """Of all that follows an episode's opening, or of one reply to an agent."""
        return self.sampling.max_new_tokens


class EpisodeLimiter:
    """Whether an episode may begin never rests on timing. If the slot's last environment is still open, it waits."""

    def __init__(self, count: int, until_closed: bool, kept_for_a_reward: bool, kind: Kind) -> None:
        """Unless it is held `until_closed`, a slot is free as soon as its episode has ended."""
        self._count, self._until_closed = count, until_closed
        self.kept_for_a_reward, self.kind = kept_for_a_reward, kind
        # By group. It includes ended episodes whose reward will read their environments.
        self._taken = Counter[int]()
        self._leaving: deque[Future[None]] = deque()

    def has_a_slot(self, running: int, group: int) -> bool:
        """A group is graded whole, so one that is larger than the limit has all its environments open."""
        return running < self._count and (self._taken.total() < self._count or set(self._taken) <= {group})

    def take(self, group: int) -> list[Future[None]]:
        """Gives what must be closed before one more environment is opened."""
        if not self._until_closed:
            return []
        self._taken[group] += 1
        while self._leaving and self._leaving[0].done():
            self._leaving.popleft()
        over = self._taken.total() + len(self._leaving) - self._count
        return [self._leaving.popleft() for _ in range(min(over, len(self._leaving)))]

    def leave(self, group: int, closed: Future[None]) -> None:
        if self._until_closed:
            self._taken -= Counter([group])
            self._leaving.append(closed)

    def begin_a_round(self) -> None:
        """Episodes that were put off take their slots anew."""
        self._taken.clear()


class EpisodeJob(RolloutJob):
    """An episode, of which only so many may be open. Its factory says where it stands before each round."""

    def __init__(self, limiter: EpisodeLimiter | None) -> None:
        """An episode that no scheduler drives needs no limiter."""
        self.limiter = limiter or EpisodeLimiter(1, until_closed=False, kept_for_a_reward=False, kind=Kind())
        super().__init__(0, self.limiter.kind, 0)
        self.closed = Future[None]()  # done once its environment or its processes are gone
        self.so_far = BLANK
        self.closing: list[Future[None]] = []  # the environments that must close before its own opens

    @property
    def rollout(self) -> Rollout:
        return self.so_far

    @property
    def unfinished(self) -> bool:
        return self.so_far.unfinished

    def may_open(self, others: int) -> bool:
        return self.limiter.has_a_slot(others, self.group)

    def open(self) -> None:
        self.closing = self.limiter.take(self.group)

    def ended(self) -> None:
        if not self.limiter.kept_for_a_reward:
            self.finish()
            self.leave()

    def pause(self) -> None:
        """Until it is opened again, the engine hears none of its calls."""

    def leave(self) -> None:
        self.limiter.leave(self.group, self.closed)
