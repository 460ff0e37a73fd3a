"""Keeping Python's cycle collector off the libraries.

Their objects are many and never die. Walking through them again and again would take a third of a short run.
"""

import atexit
import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

WRITABLE_FILES = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
_process_is_ours = False


def own_the_process() -> None:
    """For a command. In someone else's program, what is frozen might be garbage that holds a GPU's memory."""
    global _process_is_ours
    _process_is_ours = True
    atexit.register(_exit_without_collecting)  # registered early, so it runs after the libraries' handlers


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Pauses the collector. In a command it then passes over all that exists, so load no weights before this."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if _process_is_ours:
            gc.freeze()
        if was_on:
            gc.enable()


@contextmanager
def as_if_missing(module: str) -> Iterator[None]:
    """In a command, for a library that loads this slow module if it can, for a feature that no run uses."""
    hidden = _process_is_ours and module not in sys.modules
    if hidden:
        sys.modules[module] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        if hidden:
            del sys.modules[module]


def collect_unless_leaving() -> None:
    """For what a run leaves behind on the CPU. A command is about to exit, and has no use for the memory."""
    if _process_is_ours:
        gc.freeze()
    else:
        gc.collect()


def _exit_without_collecting() -> None:
    """Python would collect several times more. Of all that this frees, only a file left open matters."""
    gc.unfreeze()
    files = [each for each in gc.get_objects() if issubclass(type(each), WRITABLE_FILES)]
    gc.freeze()
    for file in files:
        if _is_open_on_disk(file):
            file.flush()
    sys.stderr.flush()
    # Last of all, libraries built with nanobind would list each of their classes as a leak.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def _is_open_on_disk(file: io.IOBase) -> bool:
    """Flushing a pipe may wait for ever."""
    try:
        return file.seekable()
    except (ValueError, OSError):  # it is closed, or its descriptor is
        return False
