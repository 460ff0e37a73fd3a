"""SIGTERM, SIGUSR1 and Ctrl-C ask for a save and an exit at the next safe point."""

import math
import os
import signal
import threading
import time
from typing import Self

from cero.distributed.launch import STOP_SIGNALS
from cero.user_code.forks import let_forks_be_killed

ON_CTRL_C = b"\nSaving soon. Press Ctrl-C again to quit at once.\n"


class Stopped(BaseException):
    """The run was saved on a signal. Like KeyboardInterrupt, it is no failure."""


class StopRequest:
    """Make one early: until then, a signal ends the process outright. Calling it says whether to stop."""

    def __init__(self, *, exit_on_second: bool = False) -> None:
        self.made = self.interrupted = self._training = False
        self._made_at = math.inf
        self._exit_on_second = exit_on_second
        self._screen = os.dup(2)  # before the libraries' output is diverted
        self._handlers = {}
        self._mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())
        if threading.current_thread() is threading.main_thread():  # no other may handle signals
            self._handlers = {
                number: signal.signal(number, self._note) for number in (*STOP_SIGNALS, signal.SIGINT)
            }
            signal.pthread_sigmask(signal.SIG_UNBLOCK, self._handlers)
            let_forks_be_killed()

    def __call__(self) -> bool:
        self._training = True
        return self.made

    def is_older_than(self, seconds: float) -> bool:
        return time.monotonic() >= self._made_at + seconds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, self._mask)
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        os.close(self._screen)

    def _note(self, number: int, _frame: object) -> None:
        if number == signal.SIGINT:
            if self.interrupted and self._exit_on_second:
                os._exit(128 + signal.SIGINT)  # a half-written checkpoint is only ever scratch
            if self.interrupted or not self._training:  # before the first step there is nothing to save
                raise KeyboardInterrupt
            self.interrupted = True
            if os.environ.get("RANK", "0") == "0":
                os.write(self._screen, ON_CTRL_C)
        self.made, self._made_at = True, min(self._made_at, time.monotonic())
