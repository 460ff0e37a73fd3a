"""Signs that a source is not being read as its author meant."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cero.data.table import Row

SUSPECT_GOLDS = {
    r"-?\d(\.\d+)?E[+-]\d+": "may have been rounded by a spreadsheet. Write out its digits, as text",
    r"\d\d?-[A-Z][a-z]{2}|\d\d?[./]\d\d?[./]\d{4}": "may be a fraction turned into a date. Save it as text",
    r"(?s).{300,}": "looks like a worked solution. Name the column of final answers with `answer_column`",
}
KEEP_SUSPECT_ROWS = "If such rows are right, set `suspect_rows` to keep"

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


def suspicion(gold: str) -> str:
    """What is probably wrong with a gold, if anything."""
    for pattern, suspicion in SUSPECT_GOLDS.items():
        if re.fullmatch(pattern, gold):
            return suspicion
    return ""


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
