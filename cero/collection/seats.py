"""Keeping to `environment.concurrency`, also with environments that stay open after their episodes."""

from collections import Counter, deque
from concurrent.futures import Future


class Seats:
    """Whether an episode may begin never rests on timing. If the seat's last environment is still open, it waits."""

    def __init__(self, count: int, until_closed: bool) -> None:
        """Unless it is held `until_closed`, a seat is free as soon as its episode has ended."""
        self._count, self._until_closed = count, until_closed
        self._taken = Counter[
            int
        ]()  # by group. It includes ended episodes whose reward will read their environments
        self._leaving: deque[Future[None]] = deque()

    def are_free(self, playing: int, group: int) -> bool:
        """A group is graded whole, so one that is larger than the limit has all its environments open."""
        return playing < self._count and (self._taken.total() < self._count or set(self._taken) <= {group})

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
        """Episodes that were put off take their seats anew."""
        self._taken.clear()
