"""Lists and records that were saved as text, and the golds in a cell."""

import ast
import json
import re
import warnings
from contextlib import suppress
from decimal import Decimal
from typing import Any

from cero.data.table import cell_text, is_too_deep
from cero.grading.marks import THOUSANDS, marked_gold

# A quote or a brace must come first, so the interval [2, 5] stays text.
PACKED = re.compile(r"""\[\s*(?:["']|\{\s*["'])|\{\s*["']""")
LONGEST_PACKED = 1 << 20
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)")
# Typed by hand, '\frac' has one backslash, which Python and JSON would take for a form feed.
LONE_BACKSLASH = re.compile(
    r"(?<!\\)\\(?=(?:frac|times|text|theta|tan|begin|binom|boxed|beta|bar|right|rho|neq|alpha|angle|vec)\b)"
)


def unpacked(value: Any) -> Any:
    """The list or record that a cell of text spells in JSON or Python. Any other value is left as it is."""
    if not isinstance(value, str) or len(value) > LONGEST_PACKED or not PACKED.match(text := value.strip()):
        return value
    text = LONE_BACKSLASH.sub(r"\\\\", text)
    with suppress(ValueError, RecursionError):
        return value if is_too_deep(found := json.loads(text)) else found
    # NumPy prints an array without commas.
    text = (
        re.sub(r"""(?<=[}'"])\s+(?=\{['"])|(?<=')\s+(?='[^,\]}:])(?<!: ')""", ", ", text)
        if _lacks_commas(text)
        else text
    )
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of LaTeX's backslashes, which are no escapes
        if isinstance(found := ast.literal_eval(text), list | dict):
            return found
    return value


def read_golds(value: Any) -> list[str] | None:
    """The final answers in a cell, which may hold a list or a worked solution. None for a record."""
    if isinstance(value := unpacked(value), str):
        return [gold] if (gold := marked_gold(value)) else []
    texts = [cell_text(item) for item in (value if isinstance(value, list) else [value])]
    if None in texts:
        return None
    return [gold for text in texts if text and (gold := marked_gold(text))]


def gold_key(gold: str) -> Decimal | str:
    """Equal for mere spellings of one gold, such as 025, 25.0 and $25$."""
    text = re.sub(r"\s|\$|\\left|\\right|\\[,!;]", "", gold).replace("\\dfrac", "\\frac").replace("−", "-")
    if THOUSANDS.fullmatch(text):
        text = text.replace(",", "")
    return Decimal(text) if PLAIN_NUMBER.fullmatch(text) else text


def _lacks_commas(text: str) -> bool:
    return bool(re.search(r"\}\n \{'", text) or re.fullmatch(r"\['[^']*'(?:\s+'[^']*')+\]", text))
