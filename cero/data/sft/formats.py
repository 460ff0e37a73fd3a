"""Finding the conversation in a row, whichever of the usual columns it has."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from cero.data import schemas
from cero.data.backslashes import with_backslashes_checked
from cero.data.rows import RowReader
from cero.data.sft.example import Conversation, UnusableError
from cero.data.sft.findings import MARKED_AS_BAD, Findings
from cero.data.sft.messages import NOT_TEXT, THINKING_KEYS, decoded, read_messages, read_tools
from cero.data.sources import Source, open_source, refuse_options
from cero.data.table import Record, Row, Table, as_written, cell_text, fold
from cero.errors import UserError
from cero.records import Chat

# Each in order of preference.
CONVERSATIONS = ("messages", "conversations", "conversation")
PROMPTS = (*CONVERSATIONS, *(name for name in schemas.PROMPT_COLUMNS if name not in CONVERSATIONS))
SOLUTIONS = ("solution", "answer")
REPLIES = ("completion", "response", "output", *SOLUTIONS)
SYSTEMS, TOOLS = ("system", "system_prompt"), ("tools", "functions")
MEDIA = ("image", "images", "video", "videos", "audio", "audios")
OTHERS = (*SYSTEMS, *TOOLS, *MEDIA, *THINKING_KEYS, "history", "label", "sampled")
BEGUN_TURNS = re.compile(r"""\[\{["'](?:role|content|from)["']""")


def open_rows(source: Source, findings: Findings) -> Table:
    refuse_options(source, ["several_golds", "choice_gold"], "a set of demonstrations")
    wanted = schemas.wanted_columns(source) | {*PROMPTS, *REPLIES, *OTHERS, *schemas.STORY_COLUMNS}
    table, options = open_source(source, wanted), source.options
    if options.prompt_column or options.answer_column or not schemas.present_in(table.columns, CONVERSATIONS):
        # It refuses a table without a prompt or a stated column, and knows the columns of choices.
        needed = schemas.find_schema(table, source, needs_gold=False).columns
        table = table if needed <= wanted else open_source(source, wanted := wanted | needed)
    table = with_backslashes_checked(table, wanted, options.lost_backslashes, findings.lost_backslashes)
    return replace(table, rows=((number, _unpadded(row)) for number, row in table.rows))


def conversations(table: Table, source: Source, findings: Findings) -> Iterator[Conversation]:
    reader = FormatReader(table, source, findings)
    for number, row in table.rows:
        try:
            yield reader.read(number, row)
        except UnusableError as error:
            findings.left_out[str(error)].append(number)
    findings.unit = table.unit
    findings.summary = "; ".join([table.description, *(form for form, _ in reader.forms.most_common(3))])


class FormatReader:
    """Row by row, since one file may mix formats."""

    def __init__(self, table: Table, source: Source, findings: Findings) -> None:
        self._table, self._findings, self._stated_reply = (
            table,
            findings,
            fold(source.options.answer_column or ""),
        )
        self._source = replace(source, options=source.options.model_copy(update={"answer_column": None}))
        self._schemas: dict[tuple[str, ...], schemas.Schema] = {}
        self.forms: Counter[str] = Counter()

    def read(self, number: int, row: Row) -> Conversation:
        if _filled(row, MEDIA):
            raise UnusableError(NOT_TEXT)
        if str(row.get("label")).strip().lower() == "false" and self._stated_reply != "label":
            raise UnusableError(MARKED_AS_BAD)
        schema, reply = self._schema(row), self._reply_column(row)
        opening = self._asked(row, schema)
        if schema.prompt in CONVERSATIONS and opening[-1]["role"] != "user":
            if self._stated_reply:
                raise UnusableError(f"`{schema.prompt}` has a reply already. Leave `answer_column` unset")
            reply = None
        rest = _reply(row, reply) if reply else []
        if not rest or rest[0]["role"] in ("system", "user"):  # as `chosen` is, in a set of preferences
            opening, rest = _parted(rest or opening)
        if (system := _filled(row, SYSTEMS)) and not (opening and opening[0]["role"] == "system"):
            opening = read_messages([{"role": "system", "content": row[system]}]) + opening
        trained = [n for n, m in enumerate(rest) if m["role"] == "assistant" and "weight" not in m]
        if not trained:
            raise UnusableError(
                "there is no turn of the assistant's to train on. Add one, or name its column with `answer_column`"
            )
        if not any(message["role"] == "user" and message["content"].strip() for message in opening):
            raise UnusableError("no words of the user's come before the assistant's. Add a prompt")
        if trained[-1] + 1 < len(rest):
            self._findings.doubts["the messages after the last trained turn are not used"].append(number)
        columns = " + ".join(f"`{name}`" for name in (*schema.before, schema.prompt, *schema.choices))
        self.forms[f"prompt in {columns}, reply in `{reply}`" if reply else f"turns in {columns}"] += 1
        is_problem = bool(reply) and (reply in SOLUTIONS or schema.prompt == "problem")
        sampled = as_written(row.get("sampled"))
        return Conversation(
            number,
            opening,
            rest[: trained[-1] + 1],
            read_tools(as_written(schemas.cell(row, _filled(row, TOOLS)))),
            is_problem and not any(message["role"] == "tool" for message in opening),
            sampled if isinstance(sampled, dict) else None,
        )

    def _reply_column(self, row: Row) -> str | None:
        """Beside another reply's column, `answer` is a bare gold, even where that column is empty."""
        others = [name for name in REPLIES if name in row and name != "answer"]
        return _filled(row, [self._stated_reply] if self._stated_reply else others or ["answer"])

    def _schema(self, row: Row) -> schemas.Schema:
        whole = None if self._source.options.prompt_column else _filled(row, CONVERSATIONS)
        if whole and not (self._stated_reply and _filled(row, PROMPTS[len(CONVERSATIONS) :])):
            return schemas.Schema(whole, None, None)
        columns = tuple(name for name in row if name not in PROMPTS or _filled(row, [name]))
        if columns not in self._schemas:
            table = replace(self._table, columns=list(columns))
            try:
                self._schemas[columns] = schemas.find_schema(table, self._source, needs_gold=False)
            except UserError as error:
                raise UnusableError("there is no prompt. Add one") from error
        return self._schemas[columns]

    def _asked(self, row: Row, schema: schemas.Schema) -> list[Chat]:
        cell = schemas.cell(row, schema.prompt)
        if turns := _turns(cell):
            return read_messages(turns)
        if schema.prompt in CONVERSATIONS:
            raise UnusableError(f"`{schema.prompt}` is no whole list of messages. Mend it")
        try:
            text = RowReader(schema, self._source.options, for_math=False).messages(row)[-1].content
        except (ValueError, IndexError) as error:
            raise UnusableError("the prompt is neither text nor a whole list of messages. Mend it") from error
        if not text.strip():
            raise UnusableError("there is no prompt. Add one")
        return [*_history(row.get("history")), {"role": "user", "content": text}]


def _parted(messages: list[Chat]) -> tuple[list[Chat], list[Chat]]:
    """Before the first reply to the user, and from it on. A greeting before that is part of the prompt."""
    roles = [message["role"] for message in messages]
    start = roles.index("user") if "user" in roles else 0
    start += [*roles[start:], "assistant"].index("assistant")
    return messages[:start], messages[start:]


def _reply(row: Row, column: str) -> list[Chat]:
    cell = schemas.cell(row, column)
    if turns := _turns(cell):
        return read_messages(turns)
    if (text := cell_text(cell)) is None or (BEGUN_TURNS.match(text) and decoded(text) == text):
        raise UnusableError(f"`{column}` is neither text nor a whole list of messages. Give one reply a row")
    thinking = as_written(schemas.cell(row, _filled(row, THINKING_KEYS)))
    thinking = thinking if isinstance(thinking, str) else None
    return read_messages([{"role": "assistant", "content": text, "thinking": thinking}])


def _turns(cell: Any) -> list[Any]:
    """Empty unless the cell is a list of messages. A reply may well be other JSON."""
    turns = decoded(cell) if isinstance(cell, str) and cell.lstrip().startswith("[") else cell
    if not (isinstance(turns, list) and turns):
        return []
    first = decoded(turns[0])
    is_turn = isinstance(first, dict) and (
        {"from", "value"} <= first.keys() or ("role" in first and {"content", "tool_calls"} & first.keys())
    )
    return as_written(turns) if is_turn else []


def _history(cell: Any) -> list[Chat]:
    """Alpaca's earlier exchanges, as pairs."""
    with suppress(TypeError, ValueError):
        pairs = decoded(cell) or []
        turns = [({"role": "user", "content": q}, {"role": "assistant", "content": a}) for q, a in pairs]
        return read_messages(turn for pair in turns for turn in pair)
    raise UnusableError("`history` is no list of [question, reply] pairs. Mend or remove it")


def _filled(row: Row, names: Sequence[str]) -> str | None:
    """The first of these columns that holds anything."""
    for name in names:
        value = row.get(name) if "." not in name else schemas.cell(row, name)
        if value is not None and (
            text.strip() not in ("", "[]") if (text := cell_text(value)) is not None else value
        ):
            return name
    return None


def _unpadded(value: Any) -> Any:
    """Arrow gives each record the fields of all others, as nulls. A null in JSON, read as a Record, is meant."""
    if isinstance(value, Record):
        value.update({name: _unpadded(item) for name, item in value.items() if _is_arrows(item)})
        return value
    if isinstance(value, dict):
        return {name: _unpadded(item) for name, item in value.items() if item is not None}
    return list(map(_unpadded, value)) if isinstance(value, list) else value


def _is_arrows(cell: Any) -> bool:
    first = cell[0] if isinstance(cell, list) and cell else cell
    return type(first) is dict
