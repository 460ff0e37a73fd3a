"""What users' code leaves running when a command ends, in calls that timed out or were given up."""

import atexit
import os
import sys
import threading
from contextlib import suppress

import psutil

GRACE_SECONDS = 10.0


class Leftovers:
    """Make one as the command starts, and only if the process is the command's own."""

    def __init__(self) -> None:
        self._inherited = set(psutil.Process().children())  # from a shell that has become this command
        atexit.register(self._end_processes)  # early, so that the libraries first end their own

    def exit_soon(self, code: int) -> None:
        """Python would wait for every thread of a pool, and a scheduler for Python."""
        timer = threading.Timer(GRACE_SECONDS, _exit_without_threads, [code])
        timer.daemon = True
        timer.start()
        atexit.register(timer.cancel)  # the handlers run once the threads have ended, and may take their time

    def _end_processes(self) -> None:
        for child in set(psutil.Process().children()) - self._inherited:
            family = [child]
            with suppress(psutil.NoSuchProcess):
                family += child.children(recursive=True)
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.terminate()


def _exit_without_threads(code: int) -> None:
    print("cero: exiting without the calls that are still running in threads.", file=sys.stderr)
    atexit._run_exitfuncs()
    sys.stdout.flush()
    os._exit(code)
