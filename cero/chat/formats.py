"""The pieces of which xgrammar's structural tags are made. Plain text stands for itself."""

from collections.abc import Sequence
from typing import Any

Format = dict[str, Any]
MOST_SPACES = 32  # in a row within JSON. Without a limit, a weak model can fill its whole reply with them


def sequence(*parts: Format | str) -> Format:
    return {"type": "sequence", "elements": [_format(part) for part in parts if part] or [_format("")]}


def any_of(parts: Sequence[Format | str]) -> Format:
    return {"type": "or", "elements": list(map(_format, parts))}


def optional(part: Format) -> Format:
    return {"type": "optional", "content": part}


def repeated(part: Format) -> Format:
    """Any number of times, or not at all."""
    return {"type": "star", "content": part}


def text_without(*strings: str) -> Format:
    return {"type": "any_text", "excludes": list(strings)}


def json_value(schema: dict[str, Any]) -> Format:
    return {"type": "json_schema", "json_schema": schema, "max_whitespace_cnt": MOST_SPACES}


def _format(part: Format | str) -> Format:
    return {"type": "const_string", "value": part} if isinstance(part, str) else part
