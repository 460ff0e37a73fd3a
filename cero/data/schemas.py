"""Finding the problem and the gold in a row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cero.data.sources import Source
from cero.data.table import Row, Table, cell_text, fold
from cero.errors import UserError

# In order of preference: a set with both `answer` and `solution` keeps its working in the latter.
PROMPT_COLUMNS = ("prompt", "problem", "question", "query", "messages")
ANSWER_COLUMNS = (
    "reward_model.ground_truth",
    "answer",
    "final_answer",
    "expected_answer",
    "ground_truth",
    "gold",
    "solution",
)
THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
BOX_OPENING = "\\boxed{"


class Message(NamedTuple):
    role: str
    content: str


@dataclass(frozen=True, slots=True)
class Schema:
    """Folded column names, in which a dot leads into a nested field."""

    prompt: str
    answer: str
    pass_rate: str | None


def wanted_columns(source: Source) -> set[str]:
    options = source.options
    names = [
        *([options.prompt_column] if options.prompt_column else PROMPT_COLUMNS),
        *([options.answer_column] if options.answer_column else ANSWER_COLUMNS),
        *([source.pass_rate_column] if source.pass_rate_column else []),
    ]
    return {part for name in map(fold, names) for part in (name, name.partition(".")[0])}


def find_schema(table: Table, source: Source) -> Schema:
    def find(option: str, stated: str | None, usual: Sequence[str] = ()) -> str:
        names = [fold(stated)] if stated else usual
        for name in names:
            if name in table.columns or name.partition(".")[0] in table.columns:
                return name
        raise UserError(
            f"{table.name} has no column named {' or '.join(names)}. Read as {table.description}, "
            f"its columns are {table.columns!r:.300}. Name the right one with `{option}`, or add a header."
        )

    return Schema(
        find("prompt_column", source.options.prompt_column, PROMPT_COLUMNS),
        find("answer_column", source.options.answer_column, ANSWER_COLUMNS),
        find("pass_rate_column", source.pass_rate_column) if source.pass_rate_column else None,
    )


def cell(row: Row, column: str) -> Any:
    if column in row:
        return row[column]
    value: Any = row
    for name in column.split("."):
        if not isinstance(value, dict):
            return None
        value = value[name] if name in value else {fold(key): v for key, v in value.items()}.get(name)
    return value


def read_messages(value: Any) -> tuple[Message, ...]:
    """A problem as a conversation that ends with the user's turn; empty if the cell is."""
    if not isinstance(value, list):
        text = cell_text(value)
        if text is None:
            raise ValueError("the problem is neither text nor a list of messages")
        return (Message("user", text),)
    try:
        messages = tuple(Message(item["role"].lower(), item["content"]) for item in value)
    except (TypeError, KeyError, AttributeError) as error:
        raise ValueError("each message needs a `role` and a `content`") from error
    if not all(isinstance(message.content, str) for message in messages):
        raise ValueError("a message's content is not text")
    if messages and messages[-1].role != "user":
        raise ValueError("the last message is not the user's, so it may give the answer away")
    return messages


def read_gold(value: Any) -> str:
    """The final answer in a cell, which may hold a worked solution; empty if there is not exactly one."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    text = (cell_text(value) or "").strip()
    if "####" in text and "\n" not in (final := text.rpartition("####")[2].strip()):
        return final.replace(",", "") if THOUSANDS.fullmatch(final) else final
    return _last_box(text) if BOX_OPENING in text else text


def _last_box(text: str) -> str:
    inside = text.rpartition(BOX_OPENING)[2]
    depth = 1
    for brace in re.finditer(r"\\.|[{}]", inside):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return inside[: brace.start()].strip()
    return ""


def read_pass_rate(value: Any) -> float | None:
    text = cell_text(value)
    if text is not None and not text.strip():
        return None
    complaint = f"the pass rate {value!r:.40} is not a number from 0 to 1, such as 0.25"
    try:
        rate = float(text or "")
    except ValueError as error:
        raise ValueError(complaint) from error
    if not 0 <= rate <= 1:
        raise ValueError(complaint)
    return rate
