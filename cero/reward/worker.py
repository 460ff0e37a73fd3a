"""A grading process: `python -m cero.reward.worker CPU_SECONDS [FUNCTION]`.

It writes one JSON line when it is ready, then one for each line that it reads.
"""

import ctypes
import json
import os
import resource
import signal
import sys
import traceback
from collections.abc import Callable
from typing import Any, TextIO

import psutil

from cero.distributed.devices import take_the_ranks_gpu_at_first_use
from cero.errors import UserError
from cero.garbage import loading_libraries, own_the_process
from cero.reward.own_function import load_reward
from cero.reward.pool import DISTURBED
from cero.user_code.forks import let_forks_be_terminated
from cero.user_code.guard import JOB_SIGNALS

PR_SET_PDEATHSIG = 1


def main(cpu_seconds: str, function: str | None = None) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    requests, replies = _take_pipes()
    if function is not None:
        _outlast_signals_alone()
        take_the_ranks_gpu_at_first_use()
    try:
        tasks = _load_tasks(function)
    except Exception as error:  # noqa: BLE001 - the parent raises it
        print(json.dumps({"error": _describe(error)}), file=replies, flush=True)
        return
    print(json.dumps({"value": "ready"}), file=replies, flush=True)
    # Unhandled, SIGPROF makes the kernel end the process, even in the middle of a call into C.
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    for line in requests:
        task, arguments, responses = json.loads(line)
        signal.setitimer(signal.ITIMER_PROF, float(cpu_seconds) * responses)
        try:
            reply = {"value": tasks[task](**arguments)}
        except Exception as error:  # noqa: BLE001 - the parent raises it
            reply = {"error": _describe(error)}
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(json.dumps(reply), file=replies, flush=True)


def _take_pipes() -> tuple[TextIO, TextIO]:
    """Move the pipes off stdin and stdout, so that a `print` in a reward function cannot pass for a reply."""
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    # A forked child that held them open would hide this process's end from the parent.
    pipes = requests.fileno(), replies.fileno()
    os.register_at_fork(after_in_child=lambda: [os.dup2(0, pipe, inheritable=False) for pipe in pipes])
    return requests, replies


def _outlast_signals_alone() -> None:
    """The job's signals come blocked, which children would inherit. A handler is not passed on like that."""
    worker = psutil.Process()

    def on_signal(_number: int, _frame: object) -> None:
        has_had_children = worker.children() or resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        if os.getpid() == worker.pid and has_had_children:  # it may have ended them, and so spoilt the reward
            os._exit(DISTURBED)

    for number in JOB_SIGNALS:
        signal.signal(number, on_signal)
    let_forks_be_terminated()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, JOB_SIGNALS)


def _load_tasks(function: str | None) -> dict[str, Callable[..., Any]]:
    if function is not None:
        own = load_reward(function)
        return {"reward": own, "describe": own.describe}
    own_the_process()
    with loading_libraries():
        from cero.grading import algebra

        algebra.harden()
    return {"equivalent": algebra.right, "usable": algebra.usable, "near_miss": algebra.near_miss}


def _describe(error: Exception) -> str:
    if isinstance(error, UserError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno})"


if __name__ == "__main__":
    main(*sys.argv[1:])
