"""Decoding text files as editors and spreadsheets save them."""

import json
from pathlib import Path

from cero.errors import UserError


def detect_encoding(head: bytes) -> str:
    """The form of Unicode that a file's first bytes show. Code pages are never guessed."""
    return json.detect_encoding(head)


def read_text(path: Path, limit_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limit_bytes + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    if len(raw) > limit_bytes:
        raise UserError(
            f"{path} is over the limit of {limit_bytes:,} bytes. Check that it is the right file."
        )
    encoding = detect_encoding(raw)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}, is not valid {encoding}. Save the file as UTF-8.") from error
