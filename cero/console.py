"""The screen is for CERO's own messages. Whatever the libraries print goes to a log file."""

import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from tqdm import tqdm

from cero.credentials.scrubbing import scrubbed
from cero.errors import TrainingError, UserError

logger = logging.getLogger("cero")


class _ScreenHandler(logging.Handler):
    def __init__(self, screen: TextIO) -> None:
        super().__init__()
        self._screen = screen

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + record.getMessage(), file=self._screen)


@contextmanager
def open_screen(is_main: bool) -> Iterator[TextIO]:
    """A copy of stderr that outlasts `divert_output`, and shows rank 0's `cero` log."""
    with os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace") as screen:
        before = logger.handlers, logger.propagate
        logger.handlers, logger.propagate = (
            [_ScreenHandler(screen) if is_main else logging.NullHandler()],
            False,
        )
        logger.setLevel(logging.INFO)
        try:
            yield screen
        finally:
            logger.handlers, logger.propagate = before


@contextmanager
def divert_output(log_path: Path) -> Iterator[Callable[[], Any]]:
    """Sends stdout and stderr to a file, by descriptor, since compiled libraries print too.

    It gives a context manager, which is also a decorator, within which they are the user's again.
    """
    log_path.parent.mkdir(parents=True, exist_ok=True)
    with log_path.open("a", buffering=1, errors="backslashreplace") as log:
        copy = logging.StreamHandler(log)
        logger.addHandler(copy)
        originals = os.dup(1), os.dup(2)

        @contextmanager
        def aloud() -> Iterator[None]:
            _point_at(*originals)
            try:
                yield
            finally:
                _point_at(log.fileno(), log.fileno())

        _point_at(log.fileno(), log.fileno())
        try:
            yield aloud
        except UserError:
            raise
        except Exception as error:
            log.write(scrubbed(traceback.format_exc()))
            if isinstance(error, TrainingError):
                raise
            raise TrainingError(
                f"{type(error).__name__}: {scrubbed(str(error))}\nThe traceback is in {log_path}."
            ) from error
        finally:
            logger.removeHandler(copy)
            _point_at(*originals)
            for descriptor in originals:
                os.close(descriptor)


def _point_at(out: int, err: int) -> None:
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os.dup2(out, 1)
        os.dup2(err, 2)


def printable(line: str) -> str:
    """A file's control characters must not drive the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in line)
