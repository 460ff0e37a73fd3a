"""Keeping to `environment.concurrency`, also with environments that stay open after their episodes."""

from collections import Counter, deque
from concurrent.futures import Future

from cero.environment.session import Session


class Seats:
    """Whether an episode may begin never rests on timing. If the seat's last environment is still open, it waits."""

    def __init__(self, count: int, counts_ended: bool) -> None:
        self._count, self._counts_ended = count, counts_ended
        self._kept = Counter[int]()  # ended episodes, by the group whose reward will read their environments
        self._leaving: deque[Future[None]] = deque()

    def are_free(self, playing: int, group: int) -> bool:
        """A group is graded whole, so one that is larger than the limit has all its environments open."""
        return playing < self._count and (
            playing + self._kept.total() < self._count or set(self._kept) <= {group}
        )

    def take(self, playing: int) -> list[Future[None]]:
        """What must be closed before one more environment is opened."""
        while self._leaving and self._leaving[0].done():
            self._leaving.popleft()
        over = playing + self._kept.total() + len(self._leaving) + 1 - self._count
        return [self._leaving.popleft() for _ in range(min(over, len(self._leaving)))]

    def keep(self, group: int) -> None:
        if self._counts_ended:
            self._kept[group] += 1

    def leave(self, session: Session, group: int) -> None:
        self._kept.pop(group, None)
        if self._counts_ended:
            self._leaving.append(session.closed)

    def forget_kept(self) -> None:
        self._kept.clear()
