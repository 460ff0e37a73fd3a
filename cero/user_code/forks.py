"""CERO's processes outlast SIGTERM. Their forks inherit that, though multiprocessing ends a child with it."""

import os
import signal
import threading
from functools import cache
from multiprocessing import context, popen_fork

_forking = threading.local()


class _EndedByKilling(popen_fork.Popen):
    terminate = popen_fork.Popen.kill


def let_forks_be_killed() -> None:
    """From now on, `terminate` kills a child that has a handler of CERO's. A signal to the whole job spares it.

    This is for the trainer: a pool of its own that lost a child would hang it, or score wrongly.
    """
    context.ForkProcess._Popen = staticmethod(  # type: ignore[method-assign, assignment]
        lambda process: (_EndedByKilling if _has_our_handler() else popen_fork.Popen)(process)
    )


@cache
def let_forks_be_terminated() -> None:
    """From now on, a forked child does not keep a handler of CERO's. This is for a worker, which can be replaced."""
    os.register_at_fork(before=_hold_back, after_in_parent=_let_through, after_in_child=_drop_the_handler)


def _hold_back() -> None:
    """Or a signal that came before the child's first instruction would be lost."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])


def _let_through() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _drop_the_handler() -> None:
    if _has_our_handler():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _let_through()


def _has_our_handler() -> bool:
    home = getattr(signal.getsignal(signal.SIGTERM), "__globals__", {}).get("__package__") or ""
    return home.partition(".")[0] == "cero"
