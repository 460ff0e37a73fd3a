"""The one way in which users' tools, games and rewards are called.

    caller = Caller(seconds)                      # close it, unless it was given a thread
    value = await caller(function, *arguments)    # on the shared loop: see event_loop.in_background
    value = await with_retries(lambda: caller(function), doubling_pauses(2, 0.5))

Threads. An async function runs on the shared loop. A caller's plain functions run one at a time on one thread, since
an object such as a database connection may insist on that. Give it an environment's `thread` to read that object.
Each of these threads has the rank's GPU as its current device.

Time. A call may take `seconds` of its own, and then raises OverdueError. Waiting for the thread, the loop, the
interpreter or the other calls of its `line` does not count. An async call is cancelled, and a thread is left behind.

Failure. Whatever the function raises comes out as an Exception, sys.exit included. ToolUnavailableError says that
the call had no fair chance. If a call blocks the loop for good, every future of `in_background` gets BlockedLoopError.

Retries. After any Exception but SpentError, the attempt is made again once for each pause.
"""

import asyncio
import contextvars
import inspect
import time
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from cero.distributed.devices import take_the_ranks_gpu
from cero.errors import ToolUnavailableError
from cero.user_code.clocks import LEFT_BEHIND, RUNNING, TICK_SECONDS, Allowance, Clock, Line, start_winding
from cero.user_code.threads import LOST, Job, OwnThread

T = TypeVar("T")
MOST_LEFT_BEHIND = 64  # threads, of one line. It then starts no call until one of them ends


class OverdueError(Exception):
    """A call ran past its own time."""


class SpentError(Exception):
    """The calls that share an allowance have used it up."""


class Caller:
    def __init__(
        self,
        seconds: float,
        thread: OwnThread | None = None,
        line: Line | None = None,
        allowance: Allowance | None = None,
        patient: bool = False,
    ) -> None:
        """Callers that share a `line` also share a cap on the threads that they leave behind.

        Be `patient` where the model hears of a late call: one that stands behind late ones then gets further time.
        """
        self._patient = patient
        self.seconds, self.thread, self._owns_thread = seconds, thread or OwnThread(), thread is None
        self._line, self._allowance, self._losses = (
            line or Line(),
            allowance or Allowance(),
            self.thread.losses,
        )
        start_winding()

    def __call__(self, function: Callable[..., Any], /, *arguments: Any, **named: Any) -> Awaitable[Any]:
        return self.call(partial(function, *arguments, **named), self._line, self.seconds)

    async def call(self, function: Callable[[], Any], line: Line, seconds: float) -> Any:
        """The same, in another line or with another limit."""
        is_async = inspect.iscoroutinefunction(function)
        if len(line.left_behind) >= MOST_LEFT_BEHIND and not is_async:
            await _fewer_left_behind(line, seconds)
        limit, task = asyncio.timeout(None), asyncio.current_task()
        clock = Clock(
            function,
            seconds,
            line,
            self._allowance,
            limit,
            task,
            time.monotonic(),
            line.given_up,
            self._patient,
        )
        try:
            async with limit:
                take_the_ranks_gpu()  # for the loop's own thread
                RUNNING[clock] = None
                result = function() if is_async else await self._on_the_thread(function, clock)
                return await result if inspect.isawaitable(result) else result
        except asyncio.CancelledError as error:
            if task and task.cancelling():
                raise
            raise ToolUnavailableError("something that it awaited was cancelled") from error
        except TimeoutError:
            if not limit.expired():
                raise
            if self._allowance.seconds < 0:
                raise SpentError("its time is used up") from None
            raise OverdueError(f"the call took longer than {seconds:g} seconds") from None
        except (SystemExit, KeyboardInterrupt, BaseExceptionGroup) as error:
            if isinstance(error, Exception):
                raise
            cause = f"called exit({error.code!r})" if isinstance(error, SystemExit) else f"raised {error!r}"
            raise RuntimeError(f"it {cause}") from error
        finally:
            RUNNING.pop(clock, None)
            if clock.late_for is None:
                line.oldest_answered = min(line.oldest_answered, clock.began)
                line.newest_answered = max(line.newest_answered, clock.began)

    def close(self) -> None:
        if self._owns_thread:
            self.thread.close()

    async def _on_the_thread(self, function: Callable[[], Any], clock: Clock) -> Any:
        if self._losses != self.thread.losses:
            self._losses = self.thread.losses
            raise ToolUnavailableError(LOST)
        clock.job = job = Job(partial(contextvars.copy_context().run, function))
        clock.awaits_the_trainer = self.thread.is_the_trainers
        self.thread.submit(job)
        try:
            return await asyncio.wrap_future(job.outcome)
        finally:
            clock.job = None
            if clock.late_for is not None and not job.outcome.cancel() and job.outcome.running():
                self.thread.give_up(job)
                self._losses = self.thread.losses
                for jobs in (clock.line.left_behind, LEFT_BEHIND):
                    jobs.add(job)
                    job.outcome.add_done_callback(lambda _, jobs=jobs: jobs.discard(job))  # type: ignore[misc]


async def _fewer_left_behind(line: Line, seconds: float) -> None:
    until = time.monotonic() + seconds
    while (count := len(line.left_behind)) >= MOST_LEFT_BEHIND:
        if time.monotonic() > until:
            raise ToolUnavailableError(
                f"{count} earlier calls took too long and still hold their threads. Give the function a time-out of "
                "its own, or make it async"
            )
        await asyncio.sleep(TICK_SECONDS)


def doubling_pauses(retries: int, first_seconds: float) -> list[float]:
    return [first_seconds * 2**made for made in range(retries)]


async def with_retries(attempt: Callable[[], Awaitable[T]], pauses: Iterable[float]) -> T:
    for pause in pauses:
        try:
            return await attempt()
        except SpentError:
            raise
        except Exception:  # noqa: BLE001 - the last attempt raises
            await asyncio.sleep(pause)
    return await attempt()


def with_blocking_retries(attempt: Callable[[], T], pauses: Iterable[float]) -> T:
    """The same rule where there is no loop, as in a worker process."""
    for pause in pauses:
        try:
            return attempt()
        except SpentError:
            raise
        except Exception:  # noqa: BLE001 - the last attempt raises
            time.sleep(pause)
    return attempt()
