"""`guard.py PARENT COMMAND...` runs a command, and leaves none of its processes behind.

It ends them all when the command exits, when PARENT dies, or on SIGTERM. Its status is the command's, as a shell gives
it. This runs by its path under `python -I -S`, so it imports nothing of CERO's, and little else.
"""

import ctypes
import os
import signal
import sys
import time

POLL_SECONDS, KILL_POLL_SECONDS = 0.5, 0.02
GRACE_SECONDS = 1.0  # the MCP library kills the guard itself two seconds after its SIGTERM
GIVE_UP_SECONDS = 30.0  # another user's process cannot be killed, nor one that is stuck in the kernel
PR_SET_CHILD_SUBREAPER = 36
CANNOT_START, SIGNALLED = 127, 128
# Slurm and terminals send these to the whole job, while the trainer still has a step to finish.
JOB_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2}


def guarded(command: list[str]) -> list[str]:
    """The command line by which this process starts `command` under a guard. Give it a session of its own."""
    return [sys.executable, "-I", "-S", __file__, str(os.getpid()), *command]


def guard(parent: int, command: list[str]) -> int:
    signals = signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}
    signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if ignored, it would take the command's status with it
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # orphans become this process's children
    # Python adds to os.environ where no locale is set.
    variables = dict(each.split(b"=", 1) for each in _read("/proc/self/environ").split(b"\0") if b"=" in each)
    try:
        # In a group of its own, so that a script's `kill 0` spares the guard.
        child = os.posix_spawnp(command[0], command, variables, setpgroup=0, setsigmask=(), setsigdef=signals)
    except OSError as error:
        print(f"cannot start {command[0]}: {error.strerror}", file=sys.stderr)
        return CANNOT_START
    os.closerange(0, 2)  # so that the pipes close when the command's ends do
    try:
        return _status(parent, child)
    finally:
        _end_the_rest()


def _status(parent: int, child: int) -> int:
    while os.getppid() == parent:
        heard = signal.sigtimedwait([signal.SIGCHLD, signal.SIGTERM], POLL_SECONDS)
        if heard and heard.si_signo == signal.SIGTERM:
            break
        if (code := _reap()[0].get(child)) is not None:
            return code if code >= 0 else SIGNALLED - code
    return SIGNALLED + signal.SIGTERM


def _reap() -> tuple[dict[int, int], bool]:
    """The exit codes of the children that have ended, and whether any is left."""
    codes = {}
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            codes[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    except ChildProcessError:
        return codes, False
    return codes, True


def _end_the_rest() -> None:
    began = time.monotonic()
    if _reap()[1]:
        _signal_all(signal.SIGTERM)
    while _reap()[1]:
        if (waited := time.monotonic() - began) > GIVE_UP_SECONDS:
            print(f"these processes cannot be ended: {_descendants()}", file=sys.stderr)
            return
        if waited > GRACE_SECONDS:
            _signal_all(signal.SIGKILL)
        signal.sigtimedwait([signal.SIGCHLD], KILL_POLL_SECONDS)


def _signal_all(number: int) -> None:
    for process in _descendants():
        try:
            os.kill(process, number)
        except (ProcessLookupError, PermissionError):
            continue


def _descendants() -> list[int]:
    children: dict[int, list[int]] = {}
    for name in filter(str.isdigit, os.listdir("/proc")):  # noqa: PTH208 - pathlib is slow to import
        try:
            parent = int(_read(f"/proc/{name}/stat").rpartition(b")")[2].split()[1])
        except (OSError, IndexError):  # it has just ended
            continue
        children.setdefault(parent, []).append(int(name))
    found = [os.getpid()]
    for process in found:
        found += children.pop(process, ())
    return found[1:]


def _read(path: str) -> bytes:
    with open(path, "rb") as file:  # noqa: PTH123
        return file.read()


if __name__ == "__main__":
    sys.exit(guard(int(sys.argv[1]), sys.argv[2:]))
