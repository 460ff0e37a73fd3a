"""SIGTERM and SIGUSR1 ask for a save and an exit at the next safe point."""

import signal

from cero.runtime.launch import STOP_SIGNALS


class Stopped(BaseException):
    """The run was saved on a signal. Like KeyboardInterrupt, it is no failure."""


class StopRequest:
    """Make one early: until then, either signal ends the process outright."""

    def __init__(self) -> None:
        self.made = False
        for number in STOP_SIGNALS:
            signal.signal(number, self._note)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)

    def _note(self, _number: int, _frame: object) -> None:
        self.made = True
