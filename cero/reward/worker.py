"""A grading process: `python -m cero.reward.worker CPU_SECONDS [FUNCTION]`.

It writes one JSON line when it is ready, then one for each line that it reads.
"""

import ctypes
import json
import os
import signal
import sys
import traceback
from collections.abc import Callable
from typing import Any, TextIO

from cero.errors import UserError
from cero.reward.own_function import load_reward

PR_SET_PDEATHSIG = 1


def main(cpu_seconds: str, function: str | None = None) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    requests, replies = _take_pipes()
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
    return requests, replies


def _load_tasks(function: str | None) -> dict[str, Callable[..., Any]]:
    if function is not None:
        own = load_reward(function)
        return {"reward": own, "describe": own.describe}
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
