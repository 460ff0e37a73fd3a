"""Signs that a source is not being read as its author meant."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from cero.data.table import Row
from cero.records import Problem

DECIMAL_COMMA = r"-?\d+,(\d{1,2}|\d{4,})|-?0,\d+"
# Where commas are decimal, 1.200 is a whole number and 1,200 is not.
THOUSANDS_OR_DECIMALS = r"-?[1-9]\d{0,2}((\.\d{3})+(,\d+)?|,\d{3})"
ASKS_FOR_SEVERAL = re.compile(
    r"\b(?:(?:find|determine|list|compute|give|enter) (?:all|both)|roots|solutions|zeros|zeroes|values|coordinates"
    r"|respectively|commas?)\b|所有|分别",
    re.IGNORECASE,
)
# Golds that are kept as written.
DOUBTFUL_GOLDS = {
    DECIMAL_COMMA: "may have a decimal comma, but is read as a list. Use a decimal point",
    THOUSANDS_OR_DECIMALS: "may use a point for thousands or a comma for decimals, but is read the other way. "
    "Write it with a decimal point and no other mark",
    r"-?\d(\.\d+)?E[+-]\d+": "may have been rounded by a spreadsheet. Write out its digits, as text",
    r"\d\d?-[A-Z][a-z]{2}|\d\d?[./]\d\d?[./]\d{4}": "may be a fraction turned into a date. Save it as text",
    r"(?s).{300,}": "looks like a worked solution. Name the column of final answers with `answer_column`",
}
# What is left of \frac, \times, \begin or \right when JSON or Python reads the backslash as an escape.
EATEN_BACKSLASH = re.compile("\frac|\times|\text|\theta|\begin|\binom|\boxed|\right")

NOTABLE_LOSS = 0.05
LIKELY_CAUSES = {
    "no_problem": "the problems are in another column. Name it with `prompt_column`",
    "no_gold": "the golds are in another column, or name none of their row's choices. See `answer_column`",
    "conflicting_golds": "part of each problem is in a column that is not read. Join it with `prompt_column=a+b`",
    "unusable_gold": "the golds are prose or proofs. Name another `answer_column`, or use your own reward",
}

ROWS_SAMPLED = 50
GIVES_IT_AWAY = re.compile(r"solution|answer|rationale|explan|output|proof|test|check|verif|rubric|hint")
ABOUT_THE_ROW = re.compile(
    r"reason|respon|generat|complet|cot|think|thought|formula|equation"
    r"|source|url|link|title|topic|subject|categor|tag|type|level|licen|meta|info|note|comment|reward"
    r"|domain|discipline|skill|difficult|author|^(?:u?u?id|.*_id)$"
)
PART_OF_A_PROBLEM = re.compile(
    r"body|story|passage|context|premise|background|table|input|choice|option|diagram|image"
)
WORDS_OF_PROSE = 6


def doubtful_golds(problems: Sequence[Problem], *, semicolons: bool) -> Iterator[tuple[str, list[int]]]:
    """Each doubt, with the places of the problems that raise it. Where commas are decimal, a CSV has semicolons."""
    hits = {
        pattern: [n for n, problem in enumerate(problems) if re.fullmatch(pattern, problem.gold)]
        for pattern in DOUBTFUL_GOLDS
    }
    commas = [n for n in hits[DECIMAL_COMMA] if not ASKS_FOR_SEVERAL.search(problems[n].text)]
    points = {n for n, problem in enumerate(problems) if re.search(r"\d\.\d", problem.gold)}
    hits[DECIMAL_COMMA] = commas
    if not semicolons:
        hits[THOUSANDS_OR_DECIMALS] = [n for n in hits[THOUSANDS_OR_DECIMALS] if n in points]
        if len(commas) <= len(points) - len(hits[THOUSANDS_OR_DECIMALS]):
            del hits[DECIMAL_COMMA], hits[THOUSANDS_OR_DECIMALS]
    return ((DOUBTFUL_GOLDS[pattern], places) for pattern, places in hits.items() if places)


def may_hold_problem_text(column: str) -> bool:
    may = PART_OF_A_PROBLEM.search(column) or not ABOUT_THE_ROW.search(column)
    return bool(may) and not GIVES_IT_AWAY.search(column)


def unread_text(rows: Iterable[tuple[Row, str]], columns: Sequence[str]) -> list[str]:
    """The columns that often hold something that the row's problem, which is given beside it, lacks."""
    lacking: dict[str, list[str]] = {column: [] for column in columns}
    count = 0
    for count, (row, problem) in enumerate(rows, 1):  # noqa: B007
        known = set(_words(problem))
        for column in columns:
            words = _words(row.get(column))
            telling = PART_OF_A_PROBLEM.search(column) or (
                len(words) >= WORDS_OF_PROSE and not _is_label(row.get(column))
            )
            if telling and sum(word not in known for word in words) > len(words) / 3:
                lacking[column].append(" ".join(words))
    # Text that is the same in every row is about the set.
    return [c for c, texts in lacking.items() if len(texts) > count / 5 and len(set(texts)) >= min(2, count)]


def _is_label(value: Any) -> bool:
    """Such as "Algebra -> Linear equations": it has no number, formula or sentence."""
    if isinstance(value, list):
        return all(map(_is_label, value))
    return (
        isinstance(value, str)
        and bool(re.search(r"->|[>/|→]|::", value))
        and not re.search(r"[\d$.?=]", value)
    )


def _words(value: Any) -> list[str]:
    if isinstance(value, Mapping | list):
        return [
            word
            for item in (value.values() if isinstance(value, Mapping) else value)
            for word in _words(item)
        ]
    return re.findall(r"\w+", value[:2000].lower()) if isinstance(value, str) else []
