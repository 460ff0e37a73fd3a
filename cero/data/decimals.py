"""Golds from places where 2,5 is two and a half, and 1.200 is twelve hundred."""

import re
from collections.abc import Sequence
from typing import Any

from cero.records import Problem

UNIT = r"(?:\s*[^\d\s,.;()\[\]][^\d,;()\[\]]*)?"
DECIMAL_COMMA = re.compile(rf"-?(?:\d+,(?:\d{{1,2}}|\d{{4,}})|0,\d+){UNIT}")
# Where commas are decimal, 1.200 is a whole number and 1,200 is not.
THOUSANDS_OR_DECIMALS = re.compile(rf"-?[1-9]\d{{0,2}}(?:(?:\.\d{{3}})+(?:,\d+)?|,\d{{3}}){UNIT}")
ASKS_FOR_SEVERAL = re.compile(
    r"\b(?:(?:find|determine|list|compute|give|enter) (?:all|both)|roots|solutions|zeros|zeroes|values|coordinates"
    r"|respectively|commas?)\b|所有|分别",
    re.IGNORECASE,
)
# A number that opens a gold or the marked answer of a solution, and is no item of a longer list.
COMMA_NUMBER = re.compile(
    r"(\A|####|\\boxed\{|<answer>)(\s*\$?-?)([1-9]\d{0,2}(?:\.\d{3})+|\d+)(?:,(\d+))?(?![\d,]|\.\d)"
)


def with_decimal_points(cell: Any) -> Any:
    """A cell of golds whose commas are decimal. A number of JSON or Parquet has no such marks, and stays."""
    if isinstance(cell, list):
        return [with_decimal_points(item) for item in cell]
    return COMMA_NUMBER.sub(_with_a_point, cell) if type(cell) is str else cell


def _with_a_point(found: re.Match[str]) -> str:
    mark, sign, whole, decimals = found.groups()
    number = mark + sign + whole.replace(".", "")
    return f"{number}.{decimals}" if decimals else number


def unclear_marks(problems: Sequence[Problem], *, semicolons: bool) -> list[int]:
    """The places of the golds that may have a decimal comma. Where commas are decimal, a CSV has semicolons."""
    commas, either, points = [], [], 0
    for place, problem in enumerate(problems):
        has_point = bool(re.search(r"\d\.\d", problem.gold))
        if DECIMAL_COMMA.fullmatch(problem.gold):
            if not ASKS_FOR_SEVERAL.search(problem.text):
                commas.append(place)
        elif THOUSANDS_OR_DECIMALS.fullmatch(problem.gold):
            if semicolons or has_point:
                either.append(place)
        elif has_point:
            points += 1
    # A source that mostly writes plain decimal points has no decimal commas.
    return commas + either if semicolons or len(commas) > points else []
