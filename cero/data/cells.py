"""The golds in a cell."""

import re
from decimal import Decimal
from typing import Any

from cero.data.table import cell_text
from cero.grading.marks import THOUSANDS, marked_gold
from cero.packed import unpacked

PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)")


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
