"""How long each call of users' code has taken, without the time for which other calls kept it waiting.

One thread winds all the clocks, so a call costs no timer, and a call that blocks the event loop is still seen.
"""

import asyncio
import math
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from threading import Event, Thread
from typing import Any

from cero.errors import BlockedLoopError
from cero.user_code.event_loop import give_up_the_loop, shared_loop
from cero.user_code.threads import Job

TICK_SECONDS = 0.05
GRACE_SECONDS = 15.0  # beyond its limit, before a call that cannot be ended stops the run
UNLIMITED_SECONDS = 600.0  # for which the loop may be held while no call with a limit is under way
BUSY_SHARE = 0.1  # of a tick. Threads that compute for less hold up no other


@dataclass(eq=False)
class Line:
    """Calls that may have to wait for one another, as those of one server or one tool do."""

    given_up: int = 0
    left_behind: set[Job] = field(default_factory=set)
    oldest_answered: float = math.inf  # since the last tick: when that call began
    newest_answered: float = -math.inf  # ever


@dataclass(eq=False)
class Allowance:
    """The time that several calls may take in all, waiting included."""

    seconds: float = math.inf
    awaited: set[Future[Any]] = field(default_factory=set)
    _has_waited: bool = False

    def stand_still_for(self, reply: Future[Any]) -> None:
        """An agent's wait for the model is not its own time, and its call's clock starts anew afterwards."""
        self._has_waited = True
        self.awaited.add(reply)
        reply.add_done_callback(self.awaited.discard)

    def stood_still(self) -> bool:
        """Since this was last asked."""
        waited, self._has_waited = self._has_waited, False
        return waited or bool(self.awaited)


@dataclass(eq=False, slots=True)
class Clock:
    function: Any
    seconds: float
    line: Line
    allowance: Allowance
    limit: asyncio.Timeout
    task: asyncio.Task[Any] | None
    began: float
    given_up_before: int
    patient: bool
    job: Job | None = None  # while it is on a thread
    awaits_the_trainer: bool = False
    used: float = 0.0
    spare_turns: int | None = None
    late_for: float | None = None

    def expire(self) -> None:
        if self in RUNNING:
            self.limit.reschedule(0)


RUNNING: dict[Clock, None] = {}  # the oldest first
LEFT_BEHIND: set[Job] = set()


@cache
def start_winding() -> None:
    Thread(target=_wind, name="cero-clocks", daemon=True).start()


def _wind() -> None:
    last, pulse = time.monotonic(), Pulse()
    while True:
        time.sleep(TICK_SECONDS)
        passed, last = (now := time.monotonic()) - last, now
        counted = min(passed, 2 * TICK_SECONDS)  # if this thread was kept waiting, so were the calls
        clocks = list(RUNNING.copy())
        holder = pulse.holder(counted)
        _charge(clocks, passed, counted, holder)
        if error := _hopeless(clocks, holder, pulse.held_seconds):
            RUNNING.clear()
            give_up_the_loop(error)
            pulse = Pulse()


class Pulse:
    """Finds out whether one task is keeping the event loop to itself."""

    def __init__(self) -> None:
        self._answered, self._holder, self.held_seconds = Event(), None, 0.0
        self._answered.set()

    def holder(self, counted: float) -> Any:
        """None while the loop turns. The loop itself stands for a callback that is no task."""
        loop, holder = shared_loop(), None
        if self._answered.is_set():
            self._answered.clear()
            loop.call_soon_threadsafe(self._answered.set)
        else:
            holder = asyncio.current_task(loop) or loop
        self.held_seconds = self.held_seconds + counted if holder and holder is self._holder else 0.0
        self._holder = holder  # type: ignore[assignment]
        return holder


def _charge(clocks: list[Clock], passed: float, counted: float, holder: Any) -> None:
    computed = {clock: job.computed() for clock in clocks if (job := clock.job)}
    in_all = sum(computed.values()) + sum(job.computed() for job in LEFT_BEHIND.copy())
    contended = any(computed.values()) and in_all > BUSY_SHARE * passed
    answered = {line: line.oldest_answered for line in {clock.line for clock in clocks}}
    for line in answered:
        line.oldest_answered = math.inf
    for place, clock in enumerate(clocks):
        job, own = clock.job, computed.get(clock, 0.0)
        queued = job is not None and not job.outcome.running()
        if clock.late_for is not None:
            clock.late_for += 0 if holder else counted
            continue
        if clock.allowance.stood_still():
            clock.used = 0.0
            continue
        if not (queued and clock.awaits_the_trainer):
            clock.allowance.seconds -= min(passed, time.monotonic() - clock.began)
        if answered[clock.line] < clock.began + clock.seconds:  # it may have stood behind that call
            clock.used, clock.spare_turns, clock.given_up_before = 0.0, None, clock.line.given_up
        elif not queued and (job or holder in (None, clock.task)):
            clock.used += max(own, counted * own / in_all) if contended else counted
        # The first tick may have begun before the call did.
        overdue = clock.used > clock.seconds + TICK_SECONDS and not _gets_another_turn(clock, clocks[:place])
        if (overdue or clock.allowance.seconds < 0) and clock.task:
            clock.late_for = 0.0
            clock.line.given_up += 1
            with suppress(RuntimeError):  # a loop of the user's own, which has just been closed
                clock.task.get_loop().call_soon_threadsafe(clock.expire)


def _gets_another_turn(clock: Clock, older: list[Clock]) -> bool:
    """Of calls that are late together, all but the oldest may only be waiting. So 1 is ended, then 1, 2, 4, ..."""
    if clock.spare_turns is None:
        ahead = sum(other.line is clock.line and other.late_for is None for other in older)
        clock.spare_turns = (ahead + clock.line.given_up - clock.given_up_before).bit_length()
        if clock.line.newest_answered > clock.began:  # it was overtaken, so this is hardly a queue
            clock.spare_turns = min(1, clock.spare_turns)
    if not (clock.patient and clock.spare_turns):
        return False
    clock.used, clock.spare_turns = 0.0, clock.spare_turns - 1
    return True


def _hopeless(clocks: list[Clock], holder: Any, held_seconds: float) -> BlockedLoopError | None:
    for clock in clocks:
        if (clock.late_for or 0) > clock.seconds + GRACE_SECONDS:
            return BlockedLoopError(
                f"{_name(clock)} went on after it was cancelled for taking too long. Let asyncio.CancelledError "
                "pass through it."
            )
    suspects = [clock for clock in clocks if clock.task is holder] or [c for c in clocks if not c.job]
    limits = [clock.seconds for clock in suspects if math.isfinite(clock.seconds)]
    if held_seconds <= max(limits, default=UNLIMITED_SECONDS) + GRACE_SECONDS:
        return None
    names = " or ".join(dict.fromkeys(map(_name, suspects))) or "a task of a tool or a reward"
    return BlockedLoopError(
        f"{names} has run for {held_seconds:.0f} seconds without awaiting anything, and so holds up every other "
        "async call. Define it with a plain `def`, or hand what blocks to asyncio.to_thread."
    )


def _name(clock: Clock) -> str:
    function = getattr(clock.function, "func", clock.function)
    return f"the async function {getattr(function, '__name__', type(function).__name__)!r}"
