"""Where a user's async functions run, beside generation."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from threading import Lock, Thread
from typing import Any, TypeVar

from cero.distributed.devices import take_the_ranks_gpu
from cero.user_code.threads import serve_until

T = TypeVar("T")


class Outcome(Future[T]):
    def result(self, timeout: float | None = None) -> T:
        if timeout is None:
            serve_until(self.done)
        return super().result(timeout)


class _Helpers(ThreadPoolExecutor):
    """The threads of `asyncio.to_thread`."""

    def submit(self, function: Callable[..., T], /, *arguments: Any, **named: Any) -> Future[T]:
        def on_the_ranks_gpu() -> T:
            take_the_ranks_gpu()
            return function(*arguments, **named)

        return super().submit(on_the_ranks_gpu)


_awaited: set[Outcome[Any]] = set()
_making = Lock()


def shared_loop() -> asyncio.AbstractEventLoop:
    """One for the life of the process, since an HTTP client is bound to the loop on which it was first used."""
    with _making:
        return _loop()


@cache
def _loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    loop.set_default_executor(_Helpers(thread_name_prefix="asyncio"))
    Thread(target=_run, args=(loop,), name="cero-async", daemon=True).start()
    return loop


def in_background(work: Coroutine[Any, Any, T]) -> Future[T]:
    loop, outcome = shared_loop(), Outcome[T]()

    def start() -> None:
        task = loop.create_task(work)
        task.add_done_callback(partial(_settle, outcome))
        outcome.add_done_callback(lambda done: done.cancelled() and loop.call_soon_threadsafe(task.cancel))

    _awaited.add(outcome)
    loop.call_soon_threadsafe(start)
    return outcome


def give_up_the_loop(error: Exception) -> None:
    """Whoever waits for it gets `error`, and later work gets a new one. Should it wake, it ends its tasks."""
    loop = shared_loop()
    _loop.cache_clear()
    loop.call_soon_threadsafe(lambda: [task.cancel() for task in asyncio.all_tasks()])
    for outcome in _awaited.copy():
        _awaited.discard(outcome)
        with suppress(InvalidStateError):
            outcome.set_exception(error)


def _run(loop: asyncio.AbstractEventLoop) -> None:
    while True:
        # asyncio lets these two end the loop, though the task that raised one hands it to whoever awaits it.
        with suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()


def _settle(outcome: Outcome[T], task: asyncio.Task[T]) -> None:
    _awaited.discard(outcome)
    with suppress(InvalidStateError):  # it was cancelled, or given up
        if task.cancelled():
            outcome.cancel()
        elif (error := task.exception()) is None:
            outcome.set_result(task.result())
        else:
            outcome.set_exception(
                error if isinstance(error, Exception) else RuntimeError(f"it raised {error!r}")
            )
