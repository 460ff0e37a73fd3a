"""Worker processes under a time and a memory cap, each looked after by one thread."""

import contextlib
import json
import os
import selectors
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import psutil

from cero.credentials.scrubbing import scrubbed
from cero.errors import TrainingError
from cero.user_code.guard import JOB_SIGNALS

if TYPE_CHECKING:  # every worker imports this module, and the schema is slow to load
    from cero.config.reward import RewardConfig

POLL_SECONDS = 0.02
START_SECONDS = 600.0
WALL_CLOCK_FACTOR = 30  # times the CPU cap: the backstop for a worker that waits and uses no CPU
DISTURBED = (
    117  # a worker's exit status when a signal to the job may have reached the processes that it started
)
MOST_DISTURBANCES = 4  # of one task, which then is signalling its own worker
# A fixed hash seed fixes the order of sympy's sets, and so the road it takes to a verdict.
WORKER_ENVIRONMENT = {"PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"}


class OverCap(Exception):
    """A task took more time or memory than it may."""


class Crashed(Exception):
    """A worker ended for a reason other than a cap."""


class Disturbed(Crashed):
    """A worker gave up its task on a signal."""


class WorkerPool:
    def __init__(self, config: "RewardConfig") -> None:
        self._config = config
        self._closing = threading.Event()
        self._workers: dict[int, _Worker] = {}  # by the thread that owns each
        # A worker inherits its thread's signal mask, so it is deaf to these from its first instruction.
        self._threads = ThreadPoolExecutor(
            config.workers, "cero-reward", signal.pthread_sigmask, (signal.SIG_BLOCK, JOB_SIGNALS)
        )

    def submit(self, task: str, **arguments: Any) -> Future[Any]:
        """The value of one of the worker's tasks. If that is killed, None, or for a user's function an error."""
        responses = len(arguments.get("calls", [task]))  # the time cap is for each
        request = json.dumps([task, arguments, responses], default=str).encode() + b"\n"
        return self._threads.submit(self._attempted, request, responses)

    def close(self) -> None:
        self._closing.set()
        self._threads.shutdown(cancel_futures=True)
        while self._workers:
            self._workers.popitem()[1].kill()

    def _attempted(self, request: bytes, responses: int) -> Any:
        """An expression that is too costly to compare is wrong. A judge that was killed has not judged."""
        config = self._config
        pauses = list(config.pauses)
        while True:
            try:
                return self._run(request, responses)
            except OverCap as killed:
                if config.function is None:
                    return None
                if not pauses or self._closing.wait(pauses.pop(0)):
                    raise TrainingError(
                        f"reward.function {config.function!r} was killed: {killed}. Raise reward.time_cap_seconds "
                        "or reward.memory_cap_mb. If the function runs the model's code, have it do so in a "
                        "process with a time limit, and return a low reward past that."
                    ) from None

    def _run(self, request: bytes, responses: int, retry: bool = True, disturbed: int = 0) -> Any:
        thread = threading.get_ident()
        try:
            if thread not in self._workers:
                self._workers[thread] = _Worker(self._config, self._closing)
            worker = self._workers[thread]
            value = worker.ask(request, responses)
        except OverCap:
            self._workers.pop(thread).kill()
            raise
        except Disturbed:
            if thread in self._workers:  # it may not have got as far as starting
                self._workers.pop(thread).kill()
            if disturbed == MOST_DISTURBANCES:
                raise OverCap("it kept signalling its own process") from None
            return self._run(request, responses, retry, disturbed + 1)
        except Crashed as crash:
            self._workers.pop(thread).kill()
            if retry:  # the cause may lie outside, as with the kernel's out-of-memory killer
                return self._run(request, responses, False, disturbed)
            if self._config.function is None:
                return None  # the same expression brought down two workers that had started well
            raise TrainingError(f"reward.function {self._config.function!r} crashed: {crash}") from None
        if worker.bloated():
            self._workers.pop(thread).kill()
        return value


class _Worker:
    def __init__(self, config: "RewardConfig", closing: threading.Event) -> None:
        self._config, self._closing = config, closing
        self._name = f"reward.function {config.function!r}" if config.function else "a grading worker"
        self._cap_bytes = config.memory_cap_mb * 2**20
        command = [sys.executable, "-P", "-m", "cero.reward.worker", str(config.time_cap_seconds)]
        self._process = psutil.Popen(
            command if config.function is None else [*command, config.function],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | WORKER_ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
        )
        self._replies = selectors.PollSelector()
        self._replies.register(self._process.stdout, selectors.EVENT_READ)
        try:
            greeting = self._receive(START_SECONDS, most_bytes=sys.maxsize)
        except Disturbed:
            self.kill()
            raise
        except (OverCap, Crashed, CancelledError) as failure:
            greeting = {"error": str(failure)}
        if "error" in greeting:
            self.kill()
            cause = greeting["error"].removeprefix("reward.function: ")
            raise TrainingError(f"{self._name} could not start: {scrubbed(cause)}")
        self._bytes_at_start = self._bytes()

    def ask(self, request: bytes, responses: int) -> Any:
        most_bytes = self._bytes() + self._cap_bytes
        with contextlib.suppress(BrokenPipeError):  # _receive reports how it ended
            self._process.stdin.write(request)
            self._process.stdin.flush()
        pauses = sum(self._config.pauses) if self._config.function else 0
        reply = self._receive(
            WALL_CLOCK_FACTOR * self._config.time_cap_seconds * responses + pauses, most_bytes
        )
        if "error" in reply:
            raise TrainingError(f"{self._name} failed: {scrubbed(reply['error'])}")
        return reply["value"]

    def bloated(self) -> bool:
        """Whether what earlier tasks left behind has added up to a whole cap."""
        return self._bytes() > self._bytes_at_start + self._cap_bytes

    def kill(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)  # with whatever a reward function started
        self._process.wait()
        self._process.stdout.close()
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.close()

    def _receive(self, seconds: float, most_bytes: int) -> dict[str, Any]:
        # Polls are counted instead of reading a clock, so time spent suspended is not held against a task.
        for _ in range(int(seconds / POLL_SECONDS)):
            if self._replies.select(POLL_SECONDS):
                line = self._process.stdout.readline()
                if line.endswith(b"\n"):
                    return json.loads(line)
                status = self._process.wait()
                if status == -signal.SIGPROF:
                    raise OverCap("it used up its CPU time")
                raise (Disturbed if status == DISTURBED else Crashed)(
                    f"its process ended with status {int(status)}"
                )
            if self._closing.is_set():
                raise CancelledError("the grader was closed")
            if self._bytes() > most_bytes:
                raise OverCap("it used up its memory")
        raise OverCap(f"it was silent for {seconds:g} s")

    def _bytes(self) -> int:
        try:
            return self._process.memory_info().rss
        except psutil.NoSuchProcess:
            return 0  # _receive reports how it ended
