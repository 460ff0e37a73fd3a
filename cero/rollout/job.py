"""A rollout in the making, as the scheduler sees it."""

# ruff: noqa: B027 - a job overrides only the hooks that it needs

from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from cero.records import Rollout
from cero.rollout.rows import Row
from cero.user_code.threads import OwnThread


@dataclass(eq=False)
class Kind:
    """What the jobs of one task have in common."""

    fits_the_cache: bool = True  # whether they are opened only as the engine's cache has room
    # The lengths of those that ended in earlier rounds, faded: [tokens, jobs].
    history: list[float] = field(default_factory=lambda: [0.0, 0.0])


class RolloutJob(ABC):
    """It is opened, and then asked for rows until it is no longer `unfinished`. One thread calls all of this."""

    def __init__(self, group: int, kind: Kind, most_tokens: int) -> None:
        """`most_tokens` is the longest that one of its rows can get."""
        self.group, self.kind, self.most_tokens = group, kind, most_tokens

    @property
    @abstractmethod
    def rollout(self) -> Rollout: ...

    @property
    @abstractmethod
    def unfinished(self) -> bool: ...

    @property
    def environment(self) -> Any:
        """As it ended, for a reward to look at."""
        return None

    @property
    def thread(self) -> OwnThread | None:
        """The one on which the environment was made."""
        return None

    @property
    def wants_opening(self) -> bool:
        return self.unfinished

    def may_open(self, others: int) -> bool:
        """`others` of its kind are open."""
        return True

    def open(self) -> None: ...

    def news(self) -> Future[Any] | None:
        """Done once there is something to `take`. None while it waits only for its rows."""
        return None

    @abstractmethod
    def take(self) -> list[Row]: ...

    def drawn(self, row: Row) -> None:
        """One of its rows has ended."""

    def put_off(self, rows: Sequence[Row]) -> None:
        """The round is over, and these rows have got only so far."""

    def ended(self) -> None: ...

    def finish(self) -> None:
        """Frees what it still holds. Any thread may call this."""


class Response(RolloutJob):
    def __init__(self, row: Row, kind: Kind, most_tokens: int) -> None:
        super().__init__(row.request, kind, most_tokens)
        self.row = row

    @property
    def rollout(self) -> Rollout:
        return self.row.rollout()

    @property
    def unfinished(self) -> bool:
        return not self.row.ended

    def take(self) -> list[Row]:
        return [self.row]
