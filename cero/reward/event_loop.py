"""Where async rewards run, beside generation."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from functools import cache
from threading import Thread
from typing import TypeVar

T = TypeVar("T")


@cache
def shared_loop() -> asyncio.AbstractEventLoop:
    """One for the life of the process, since an HTTP client is bound to the loop on which it was first used."""
    loop = asyncio.new_event_loop()
    Thread(target=loop.run_forever, name="cero-rewards", daemon=True).start()
    return loop


class InFlight:
    """At most `limit` calls run at once, and the others wait their turn."""

    def __init__(self, limit: int) -> None:
        self._slots = asyncio.Semaphore(limit)
        self._futures: set[Future] = set()

    def submit(self, call: Callable[[], Awaitable[T]]) -> Future[T]:
        async def in_turn() -> T:
            async with self._slots:
                return await call()

        future = asyncio.run_coroutine_threadsafe(in_turn(), shared_loop())
        self._futures.add(future)
        future.add_done_callback(self._futures.discard)
        return future

    def cancel(self) -> None:
        for future in self._futures.copy():
            future.cancel()
