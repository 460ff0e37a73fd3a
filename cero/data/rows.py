"""The problem and the gold of one row."""

import json
from contextlib import suppress
from typing import Any

from cero.chat.message import Message, as_dicts, question_of, with_question
from cero.chat.tools import read_tools
from cero.config.data import SourceOptions
from cero.data import schemas
from cero.data.cells import gold_key, read_golds
from cero.data.choices import gold_letter, gold_style, read_choices, several_letters, with_choices
from cero.data.conversations import TurnReader, variables_in
from cero.data.decimals import with_decimal_points
from cero.data.pictures import placed
from cero.data.schemas import Schema
from cero.data.table import Row, Table, as_written, cell_text, without_padding
from cero.packed import unpacked
from cero.records import ALTERNATIVES, SPELLINGS, SourceRow

JOINERS = {"equal": SPELLINGS, "alternatives": ALTERNATIVES, "parts": ", "}


class RowReader:
    def __init__(self, schema: Schema, options: SourceOptions, for_math: bool) -> None:
        self._schema, self._for_math = schema, for_math
        self._joiner = JOINERS[options.several_golds or "equal"]
        self._choice_style: str = options.choice_gold or "from_0"
        self._ignored = schemas.ignored_columns(options)
        self.turns = TurnReader(self._ignored)
        self._has_decimal_commas = options.decimal_mark == "comma"

    def find_choice_style(self, table: Table) -> list[str]:
        """Returns the fault, if the style is only a guess."""
        rows = []
        for _, row in table.rows:
            with suppress(ValueError):  # the read that follows reports it, with its line
                choices = self._choices(row)
                rows += [(part, choices) for part in self._parts(row, self._stated_gold(row))]
        self._choice_style, remarks = gold_style(rows, table.name)
        return remarks

    def messages(self, row: Row) -> tuple[Message, ...]:
        """With any prefill as the last."""
        return tuple(placed(self.worded(row), row, self._schema.images))

    def worded(self, row: Row) -> tuple[Message, ...]:
        """Without the images of the row's own columns."""
        for column in self._schema.media:
            if column in row and row[column] not in (None, "", []):
                raise ValueError(
                    f"the column `{column}` is filled, but the model would see only the text, since video "
                    f"and sound are not supported. If the text is enough, set `ignore_columns` to {column}"
                )
        may_prefill = self._schema.prompt not in schemas.WHOLE_CONVERSATIONS
        messages = schemas.read_prompt(
            schemas.cell(row, self._schema.prompt), self.turns, may_prefill=may_prefill
        )
        if messages and messages[0].role != "system":
            messages = (*self._system(row), *messages)
        if not (messages and (self._schema.before or self._schema.choices)):
            return messages
        question = question_of(messages).strip()
        stories = [_story(schemas.cell(row, column)) for column in self._schema.before]
        text = "\n".join(filter(None, [*(story for story in stories if story not in question), question]))
        return with_question(messages, text and with_choices(text, self._choices(row)))

    def _system(self, row: Row) -> list[Message]:
        texts = (cell_text(schemas.cell(row, name)) for name in self._schema.systems)
        return [Message("system", text) for text in texts if text and text.strip()][:1]

    def tools(self, row: Row) -> tuple[dict[str, Any], ...]:
        for name in self._schema.tools:
            cell = unpacked(without_padding(schemas.cell(row, name)))
            # A column of another kind, such as a list of names, offers nothing.
            if isinstance(cell, list) and any(isinstance(unpacked(item), dict) for item in cell):
                return read_tools(cell)
        return ()

    def variables(self, row: Row) -> dict[str, Any]:
        has_any = any(name in row for name in self._schema.variables)
        return variables_in(row, self._ignored) if has_any else {}

    def gold(self, row: Row) -> str:
        if not self._for_math:
            value = schemas.cell(row, self._schema.answer)
            return json.dumps(as_written(value), default=str) if (text := cell_text(value)) is None else text
        gold, choices = self._stated_gold(row), self._choices(row)
        if not choices:
            return gold
        letters = [gold_letter(part, choices, self._choice_style) for part in self._parts(row, gold)]
        joiner = ALTERNATIVES if self._joiner == ALTERNATIVES else JOINERS["parts"]
        return joiner.join(sorted(set(letters))) if all(letters) else ""

    def source_row(self, row: Row) -> SourceRow:
        in_turns = schemas.holds_messages(schemas.cell(row, self._schema.prompt))
        messages, gold = self.messages(row), schemas.cell(row, self._schema.answer)
        return SourceRow(
            columns=as_written(row),
            prompt=as_dicts(messages) if in_turns else messages[-1].content,
            gold=as_written(gold) if gold is None or (text := cell_text(gold)) is None else text,
        )

    def _stated_gold(self, row: Row) -> str:
        value = unpacked(schemas.cell(row, self._schema.answer))
        if self._has_decimal_commas and not self._choices(row):
            value = with_decimal_points(value)
        golds = read_golds(value)
        if golds is None:
            fields = [name for name in value if value[name] is not None] if isinstance(value, dict) else []
            raise RecordGoldError(f"{self._schema.answer}.{fields[0]}" if len(fields) == 1 else "")
        if len(golds) < 2 or self._joiner == JOINERS["parts"]:
            return self._joiner.join(golds)
        keys = [gold_key(gold) for gold in golds]
        return self._joiner.join(golds[keys.index(key)] for key in dict.fromkeys(keys))

    def _parts(self, row: Row, gold: str) -> list[str]:
        """Each of the right choices that a row's gold names."""
        golds = read_golds(schemas.cell(row, self._schema.answer)) or []
        return golds if len(golds) > 1 else several_letters(gold, self._choices(row))

    def _choices(self, row: Row) -> list[str]:
        return (
            read_choices([schemas.cell(row, c) for c in self._schema.choices]) if self._schema.choices else []
        )


class RecordGoldError(ValueError):
    """A gold that the math reward cannot read, since it is a record or a nested list. It names any lone field."""


def _story(value: object) -> str:
    parts = value if isinstance(value := unpacked(value), list) else [value]
    texts = [cell_text(part) for part in parts]
    return "\n".join(
        json.dumps(as_written(p), default=str) if t is None else t for p, t in zip(parts, texts, strict=True)
    ).strip()
