"""Where a user's plain functions run: on a thread of their own, or on the one that trains."""

import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Self

from cero.distributed.devices import take_the_ranks_gpu
from cero.errors import ToolUnavailableError

# One that neither the libraries nor a scheduler use. macOS has no real-time signals.
INTERRUPT = signal.SIGRTMIN + 4 if hasattr(signal, "SIGRTMIN") else signal.SIGURG
POLL_SECONDS = 0.002
WATCH_SECONDS = 0.25
LOST = "another call never came back from the thread that this one shares with it"
_here = threading.local()
Watch = Callable[[], None]  # is called now and then, and may raise to give the work up


def never_stop() -> None:
    """A `Watch`."""


class Job:
    def __init__(self, call: Callable[[], Any]) -> None:
        self._call, self.outcome = call, Future[Any]()
        self._cpu_clock: int | None = None
        self._cpu_seconds: float | None = None

    def run(self, cpu_clock: int | None) -> None:
        if not self.outcome.set_running_or_notify_cancel():
            return
        self._cpu_clock = cpu_clock
        try:
            take_the_ranks_gpu()
            self.outcome.set_result(self._call())
        except BaseException as error:
            # An asyncio future cannot carry StopIteration, and SystemExit would end its loop.
            fits = isinstance(error, Exception) and not isinstance(error, StopIteration)
            self.outcome.set_exception(error if fits else RuntimeError(f"it raised {error!r}"))
            if isinstance(error, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
                raise

    def computed(self) -> float:
        """The CPU seconds of its thread since this was last asked."""
        if self._cpu_clock is not None and self.outcome.running():
            with suppress(OSError):  # the thread has just ended
                before, self._cpu_seconds = self._cpu_seconds, time.clock_gettime(self._cpu_clock)
                return 0.0 if before is None else self._cpu_seconds - before
        return 0.0


class OwnThread:
    """It starts at its first job, and runs one at a time. It ends with the last `with` block that holds it."""

    is_the_trainers = False

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Job | None] | None = None
        self._holders = 0
        self.losses = 0  # how often it was replaced, so that the objects made on it are no longer at home

    def __enter__(self) -> Self:
        self._holders += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._holders -= 1
        if not self._holders:
            self.close()

    def submit(self, job: Job) -> None:
        if self._jobs is None:
            self._jobs = SimpleQueue()
            threading.Thread(target=_serve, args=(self._jobs,), name="cero-episode", daemon=True).start()
        self._jobs.put(job)

    def give_up(self, job: Job) -> None:
        """A thread cannot be stopped, so it is left behind with the job that it is running."""
        with suppress(Empty):
            while self._jobs and (queued := self._jobs.get_nowait()):
                if queued.outcome.set_running_or_notify_cancel():
                    queued.outcome.set_exception(ToolUnavailableError(LOST))
        self.losses += 1
        self.close()

    def close(self) -> None:
        if self._jobs:
            self._jobs.put(None)
        self._jobs = None


class ThisThread(OwnThread):
    """The thread that makes it, for objects that insist on that one. Jobs run while it is in `serve_until`."""

    is_the_trainers = True

    def __init__(self) -> None:
        super().__init__()
        self._queued: SimpleQueue[Job] = SimpleQueue()
        self._late: Job | None = None
        self._is_main = threading.current_thread() is threading.main_thread()  # no other handles signals
        # Each task's environment makes one, and the first serves them all.
        self._first: ThisThread = getattr(_here, "thread", None) or self
        if self._is_main:
            signal.signal(INTERRUPT, self._first._interrupt)
        _here.thread = self._first

    def submit(self, job: Job) -> None:
        self._first._queued.put(job)

    def give_up(self, job: Job) -> None:
        self._first._late = job
        if self._is_main:
            signal.pthread_kill(threading.main_thread().ident or 0, INTERRUPT)

    def close(self) -> None:
        if getattr(_here, "thread", None) is self:
            _here.thread = None

    def serve(self, done: Callable[[], bool], watch: Watch) -> None:
        while self._queued.qsize() or not done():
            watch()
            with suppress(Empty):
                self._queued.get(timeout=POLL_SECONDS).run(_cpu_clock())

    def _interrupt(self, _number: int, frame: Any) -> None:
        # Only below the job's own frame, never in the code that records its outcome.
        while frame and frame.f_back and self._late and self._late.outcome.running():
            if frame.f_back.f_code is Job.run.__code__ and frame.f_globals is not Future.result.__globals__:
                raise TooLate
            frame = frame.f_back


class TooLate(BaseException):
    """Ends a call on the trainer's thread. Like KeyboardInterrupt, it passes `except Exception`."""


def serve_until(done: Callable[[], bool], watch: Watch = never_stop) -> None:
    """Call this before waiting for users' code. It returns at once unless this is a `ThisThread`."""
    if thread := getattr(_here, "thread", None):
        thread.serve(done, watch)


def wait_for(future: Future[Any], watch: Watch) -> None:
    """Until users' code has settled it. Its error is left in it."""
    serve_until(future.done, watch)
    while not future.done():
        watch()
        wait([future], WATCH_SECONDS)


def _serve(jobs: SimpleQueue[Job | None]) -> None:
    cpu_clock = _cpu_clock()
    for job in iter(jobs.get, None):
        job.run(cpu_clock)


def _cpu_clock() -> int | None:
    return (
        time.pthread_getcpuclockid(threading.get_ident()) if hasattr(time, "pthread_getcpuclockid") else None
    )
