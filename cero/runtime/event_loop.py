"""Where a user's async functions run, beside generation."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future
from functools import cache
from threading import Thread
from typing import Any, TypeVar

T = TypeVar("T")


@cache
def shared_loop() -> asyncio.AbstractEventLoop:
    """One for the life of the process, since an HTTP client is bound to the loop on which it was first used."""
    loop = asyncio.new_event_loop()
    Thread(target=loop.run_forever, name="cero-async", daemon=True).start()
    return loop


def in_background(work: Coroutine[Any, Any, T]) -> Future[T]:
    return asyncio.run_coroutine_threadsafe(work, shared_loop())
