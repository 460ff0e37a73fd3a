"""A process that outlasts SIGTERM must not pass that on, since multiprocessing ends its children with it."""

import os
import signal
import threading
from functools import cache

_forking = threading.local()


@cache
def let_forks_be_terminated() -> None:
    """From now on, a forked child does not keep a handler of CERO's for SIGTERM."""
    os.register_at_fork(before=_hold_back, after_in_parent=_let_through, after_in_child=_drop_the_handler)


def _hold_back() -> None:
    """Or a signal that came before the child's first instruction would be lost."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])


def _let_through() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _drop_the_handler() -> None:
    home = getattr(signal.getsignal(signal.SIGTERM), "__globals__", {}).get("__package__") or ""
    if home.partition(".")[0] == "cero":
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _let_through()
