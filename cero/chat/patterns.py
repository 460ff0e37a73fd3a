"""From a schema's `pattern` to a regular expression over the string as JSON writes it.

xgrammar matches the whole of the written text. JSON Schema searches, and means the characters before any escaping.
"""

import json
import re
from re import _parser  # type: ignore[attr-defined]
from typing import Any

from cero.errors import UserError

LAST = 0x10FFFF
ESCAPED = [*range(0x20), ord('"'), ord("\\")]
Ranges = list[tuple[int, int]]  # of code points, each with both its ends
CLASSES: dict[str, Ranges] = {
    "DIGIT": [(0x30, 0x39)],
    "WORD": [(0x30, 0x39), (0x41, 0x5A), (0x5F, 0x5F), (0x61, 0x7A)],
    "SPACE": [(0x09, 0x0D), (0x20, 0x20)],
}


def any_characters(least: int, most: int | None) -> str:
    return _repeated(_one_of([(0, LAST)]), least, most)


def as_written_in_json(pattern: str) -> str:
    """Raises UserError."""
    try:
        parsed = _parser.parse(pattern.replace("(?<", "(?P<") if "(?<=" not in pattern else pattern)
        if parsed.state.flags & ~re.UNICODE:
            raise ValueError("it has flags")
        return _searched(list(parsed), is_open=(True, True))
    except (re.error, ValueError, OverflowError, RecursionError) as error:
        raise UserError(
            f"a reply cannot be held to the pattern {pattern!r:.60}: {error}. Simplify it"
        ) from error


def _searched(items: list[Any], is_open: tuple[bool, bool]) -> str:
    """Any text may stand at an end that is open, unless an anchor closes it."""
    before, after = is_open
    if items and items[0][0] is _parser.AT and "BEGINNING" in str(items[0][1]):
        before, items = False, items[1:]
    if items and items[-1][0] is _parser.AT and "END" in str(items[-1][1]):
        after, items = False, items[:-1]
    if len(items) == 1 and items[0][0] is _parser.BRANCH:
        return f"({'|'.join(_searched(list(branch), (before, after)) for branch in items[0][1][1])})"
    anything = any_characters(0, None)
    return anything * before + _sequence(items) + anything * after


def _sequence(items: Any) -> str:
    return "".join(_item(kind.name, value) for kind, value in items)


def _item(kind: str, value: Any) -> str:
    if kind == "SUBPATTERN" and not value[1]:
        return f"({_sequence(value[3])})"
    if kind == "BRANCH":
        return f"({'|'.join(map(_sequence, value[1]))})"
    if kind in ("MAX_REPEAT", "MIN_REPEAT"):
        least, most, inner = value
        return _repeated(f"({_sequence(inner)})", least, None if most is _parser.MAXREPEAT else most)
    return _one_of(_ranges(kind, value))


def _ranges(kind: str, value: Any) -> Ranges:
    if kind in ("LITERAL", "NOT_LITERAL"):
        return [(value, value)] if kind == "LITERAL" else _all_but([(value, value)])
    if kind == "RANGE":
        return [value]
    if kind == "ANY":
        return _all_but([(ord("\n"), ord("\n"))])
    if kind == "CATEGORY":
        ranges = CLASSES[value.name.rpartition("_")[2]]
        return _all_but(ranges) if "NOT" in value.name else ranges
    if kind != "IN":
        raise ValueError("it looks ahead or back, or has flags or an anchor inside")
    ranges = [
        each for part, inner in value if part is not _parser.NEGATE for each in _ranges(part.name, inner)
    ]
    return _all_but(ranges) if value[0][0] is _parser.NEGATE else ranges


def _all_but(ranges: Ranges) -> Ranges:
    others, start = [], 0
    for low, high in [*sorted(ranges), (LAST + 1, LAST + 1)]:
        if start < low:
            others.append((start, low - 1))
        start = max(start, high + 1)
    return others


def _one_of(ranges: Ranges) -> str:
    plain = _all_but([*_all_but(ranges), *((code, code) for code in ESCAPED), (0xD800, 0xDFFF)])
    inside = (code for code in ESCAPED if any(low <= code <= high for low, high in ranges))
    escapes = [json.dumps(chr(code))[1:-1].replace("\\", "\\\\") for code in inside]
    choices = [escape for escape in escapes if not escape.startswith("\\\\u")] or escapes
    if plain:
        choices.append(f"[{''.join(f'{_spelled(low)}-{_spelled(high)}' for low, high in plain)}]")
    if not choices:
        raise ValueError("no character fits a part of it")
    return f"({'|'.join(choices)})"


def _spelled(code: int) -> str:
    return f"\\u{code:04x}" if code <= 0xFFFF else chr(code)


def _repeated(part: str, least: int, most: int | None) -> str:
    return f"{part}{{{least},{'' if most is None else most}}}"
