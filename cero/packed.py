"""Lists and records that were saved as text."""

import ast
import json
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

MAX_DEPTH = 100  # templates and copies recurse, and must not run out of stack
TOO_DEEP = f"nests too deeply: the limit is {MAX_DEPTH} levels. Flatten its rows"
# A quote or a brace must come first, so the interval [2, 5] stays text.
PACKED = re.compile(r"""\[\s*(?:["']|\{\s*["'])|\{\s*["']""")
LONGEST_PACKED = 1 << 20
# Typed by hand, '\frac' has one backslash, which Python and JSON would take for a form feed.
LONE_BACKSLASH = re.compile(
    r"(?<!\\)\\(?=(?:frac|times|text|theta|tan|begin|binom|boxed|beta|bar|right|rho|neq|alpha|angle|vec)\b)"
)
MISSING_COMMA = re.compile(r"""(?<=[}'"])\s+(?=\{['"])|(?<=')\s+(?='[^,\]}:])(?<!: ')""")


def unpacked(value: Any) -> Any:
    """The list or record that a cell of text spells in JSON or Python. Any other value is left as it is."""
    if not isinstance(value, str) or len(value) > LONGEST_PACKED or not PACKED.match(value.strip()):
        return value
    text = LONE_BACKSLASH.sub(r"\\\\", value.strip())
    with suppress(ValueError, RecursionError):
        found = json.loads(text)
        return value if is_too_deep(found) else found
    if _is_numpys_array(text):
        text = MISSING_COMMA.sub(", ", text)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of LaTeX's backslashes, which are no escapes
        found = ast.literal_eval(text)
        if isinstance(found, list | dict):
            return found
    return value


def decoded(value: Any) -> Any:
    """For text that a program wrote. JSON goes first, since `unpacked` would take a tab and "ext" for LaTeX."""
    if not isinstance(value, str):
        return value
    try:
        found = json.loads(value)
    except (ValueError, RecursionError):
        return unpacked(value.strip())
    return value if is_too_deep(found) else found


def is_too_deep(value: Any) -> bool:
    """Without recursion, which everything that takes a row further relies on."""
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        holders = {id(each): each for each in level if isinstance(each, Mapping | list | tuple)}.values()
        if not holders:
            return False
        level = [item for each in holders for item in (each.values() if isinstance(each, Mapping) else each)]
    return True


def _is_numpys_array(text: str) -> bool:
    """NumPy prints an array without commas."""
    return bool(re.search(r"\}\n \{'", text) or re.fullmatch(r"\['[^']*'(?:\s+'[^']*')+\]", text))
