"""Taking known credentials out of text that is on its way to a run's files."""

import json
import logging
import os
import re
import traceback
from collections.abc import Iterable, Mapping
from functools import cache
from threading import Thread
from typing import Any, TextIO
from urllib.parse import quote, unquote

SHORTEST = 8  # a shorter value would be found in text that has nothing to do with it
SHORTEST_PART = 16
_credentials: list[str] = []  # that this process has been handed, the longest first


def scrub_from_now_on(credentials: Iterable[str]) -> None:
    forms = set(_credentials)
    for value in credentials:
        if not os.path.lexists(value):  # SSH_AUTH_SOCK only says where one is
            last = re.split(r"[\s:]", value)[-1]  # without `Bearer ` or `user:`
            forms |= {value, last, unquote(last), quote(os.fsencode(last), safe="")}
            forms |= {json.dumps(value)[1:-1], repr(value)[1:-1]}  # as a program prints its variables
    _credentials[:] = sorted((form for form in forms if len(form) >= SHORTEST), key=len, reverse=True)
    _scrub_log_records()


def scrubbed(text: str) -> str:
    """For text that is about to be saved or shown. The model reads it as it is."""
    for credential in _credentials:
        # Text may have been shortened in the middle of one.
        least = max(SHORTEST_PART, len(credential) // 2)
        if credential[:least] in text or credential[-least:] in text:
            text = text.replace(credential, "<secret>")
            for length in range(len(credential) - 1, least - 1, -1):
                text = text.replace(credential[:length], "<secret>").replace(credential[-length:], "<secret>")
    return text


def scrubbed_values(value: Any) -> Any:
    """The same for all the text in plain values, before JSON has escaped it."""
    if isinstance(value, Mapping):
        return {name: scrubbed_values(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [scrubbed_values(inner) for inner in value]
    return scrubbed(value) if isinstance(value, str) else value


def holds_a_credential(value: Any) -> bool:
    return json.dumps(scrubbed_values(value)) != json.dumps(value)


def scrubbing_stderr() -> TextIO:
    """A stream for a child process that leads to this one's stderr. Close it once the child has it."""
    source, sink = os.pipe()
    target = os.dup(2)

    def relay() -> None:
        with os.fdopen(source, errors="replace") as lines, os.fdopen(target, "w", buffering=1) as stderr:
            for line in lines:
                stderr.write(scrubbed(line))

    Thread(target=relay, name="cero-stderr", daemon=True).start()
    return os.fdopen(sink, "w")


@cache
def _scrub_log_records() -> None:
    """HTTP clients log the addresses that they ask, and the errors that they get."""
    make = logging.getLogRecordFactory()

    def make_scrubbed(*arguments: Any, **named: Any) -> logging.LogRecord:
        record = make(*arguments, **named)
        try:
            message = record.getMessage()
        except (TypeError, ValueError, KeyError):  # logging reports a bad format itself
            return record
        if (clean := scrubbed(message)) != message:
            record.msg, record.args = clean, None
        if isinstance(record.exc_info, tuple) and record.exc_info[1]:
            whole = "".join(traceback.format_exception(record.exc_info[1])).rstrip("\n")
            if (clean := scrubbed(whole)) != whole:
                record.exc_info, record.exc_text = None, clean
        return record

    logging.setLogRecordFactory(make_scrubbed)
