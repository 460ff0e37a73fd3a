"""A bound on the async rewards that run at once."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import TypeVar

from cero.user_code.event_loop import in_background

T = TypeVar("T")


class InFlight:
    """At most `limit` calls run at once, and the others wait their turn."""

    def __init__(self, limit: int) -> None:
        self._slots = asyncio.Semaphore(limit)
        self._futures: set[Future] = set()

    def submit(self, call: Callable[[], Awaitable[T]]) -> Future[T]:
        async def in_turn() -> T:
            async with self._slots:
                return await call()

        future = in_background(in_turn())
        self._futures.add(future)
        future.add_done_callback(self._futures.discard)
        return future

    def cancel(self) -> None:
        for future in self._futures.copy():
            future.cancel()
