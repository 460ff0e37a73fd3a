"""Calling a user's plain or async function for one episode, so that it holds up no other."""

import asyncio
import contextvars
import inspect
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any

from cero.errors import ToolUnavailableError

Job = tuple[Callable[[], Any], Future[Any]]


class OverdueError(Exception):
    """A call ran past environment.timeout_seconds."""


class Caller:
    """Plain functions all run on one thread, since an object such as a database connection may insist on that."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._jobs: SimpleQueue[Job | None] | None = None

    async def __call__(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        call = partial(function, *arguments, **named)
        try:
            async with asyncio.timeout(self._seconds) as limit:
                result = call() if inspect.iscoroutinefunction(function) else await self._on_the_thread(call)
                return await result if inspect.isawaitable(result) else result
        except SystemExit as error:  # it would end the loop that all episodes share
            raise RuntimeError(f"it called exit({error.code!r})") from error
        except asyncio.CancelledError as error:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise ToolUnavailableError("something that it awaited was cancelled") from error
        except TimeoutError:
            if not limit.expired():
                raise
            self.close()  # a thread cannot be stopped, so it is left behind
            raise OverdueError(f"the call took longer than {self._seconds:g} seconds") from None

    def close(self) -> None:
        if self._jobs:
            self._jobs.put(None)
        self._jobs = None

    def _on_the_thread(self, call: Callable[[], Any]) -> asyncio.Future[Any]:
        if self._jobs is None:
            self._jobs = SimpleQueue()
            Thread(target=_serve, args=(self._jobs,), name="cero-episode", daemon=True).start()
        self._jobs.put((partial(contextvars.copy_context().run, call), outcome := Future[Any]()))
        return asyncio.wrap_future(outcome)


def _serve(jobs: SimpleQueue[Job | None]) -> None:
    for call, outcome in iter(jobs.get, None):
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(call())
            except (SystemExit, StopIteration) as error:  # an asyncio future can carry neither
                outcome.set_exception(RuntimeError(f"it raised {error!r}"))
            except Exception as error:  # noqa: BLE001 - whoever awaits the result gets it
                outcome.set_exception(error)
