"""Finding the conversation in a row, whichever of the usual columns it has."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from cero.chat.fields import as_switch
from cero.chat.message import Message
from cero.chat.reading import LOSS_MARKS, REASONING_KEYS
from cero.chat.tools import read_tools
from cero.data import schemas
from cero.data.backslashes import with_backslashes_checked
from cero.data.conversations import VARIABLE_COLUMNS, TurnReader, variables_in
from cero.data.pictures import column_faults, image_columns, placed, with_images_stored
from cero.data.rows import RowReader
from cero.data.sft.example import Conversation, UnusableError
from cero.data.sft.findings import MARKED_AS_BAD, Findings
from cero.data.sft.turns import read_turns, turns_in
from cero.data.sources import Source, image_folders, open_source, refuse_options
from cero.data.table import Row, Table, cell_text, fold, without_padding
from cero.errors import UserError
from cero.packed import decoded

# Each in order of preference.
CONVERSATIONS = ("messages", "conversations", "conversation")
PROMPTS = (*CONVERSATIONS, *(name for name in schemas.PROMPT_COLUMNS if name not in CONVERSATIONS))
SOLUTIONS = ("solution", "answer")
REPLIES = ("completion", "response", "output", *SOLUTIONS)
SYSTEMS, TOOLS = ("system", "system_prompt", "instructions"), ("tools", "functions")
# Under any of these, false or 0 marks a reply that is not to be learned.
ROW_MARKS = ("label", "correct", "kto_tag", "is_correct", "train_on_turn", *LOSS_MARKS)
OF_MANY_USES = ("label", "correct")  # with other values, these are a class or a gold
BAD_LABELS = ("-1", "undesirable", "rejected", "incorrect")
# What these hold belongs into the conversation.
CONTENT = ("instruction", "input", "context", "documents", "history", *REASONING_KEYS)
COMPARED_CHARACTERS, FEWEST_OF_A_CLASS = 200, 3
OTHERS = (
    *(*SYSTEMS, *TOOLS, *schemas.MEDIA_COLUMNS, *REASONING_KEYS, *ROW_MARKS, *VARIABLE_COLUMNS),
    *(*CONTENT, "sampled", "chosen"),
)
BEGUN_TURNS = re.compile(r"""\[\{["'](?:role|content|from)["']""")
SWITCHED_OFF = ("off", "false", "no", "disabled")
SWITCH = re.compile(r"\s*[A-Za-z_]+\s*")  # such as "on" or "high", in a column that could hold thinking


def open_rows(source: Source, findings: Findings) -> Table:
    refuse_options(source, ["several_golds", "choice_gold"], "SFT data")
    wanted = schemas.wanted_columns(source) | {*PROMPTS, *REPLIES, *OTHERS, *schemas.STORY_COLUMNS}
    options, ignored = source.options, schemas.ignored_columns(source.options)
    wanted |= {*image_columns(options, ignored)}
    table = open_source(source, wanted)
    findings.faults += column_faults(table, source, ignored)
    if options.prompt_column or options.answer_column or not schemas.present_in(table.columns, CONVERSATIONS):
        # It refuses a table without a prompt or a stated column, and knows the columns of choices.
        needed = schemas.find_schema(table, source, needs_gold=False).columns
        if not needed <= wanted:
            wanted |= needed
            table = open_source(source, wanted)
    table = with_images_stored(table, image_columns(options, ignored), image_folders(source))
    return with_backslashes_checked(table, wanted, options.lost_backslashes, findings.lost_backslashes)


def conversations(table: Table, source: Source, findings: Findings) -> Iterator[Conversation]:
    reader = FormatReader(table, source, findings)
    for number, row in table.rows:
        try:
            yield reader.read(number, row)
        except UnusableError as error:
            findings.left_out[str(error)].append(number)
    findings.unit = table.unit
    findings.summary = "; ".join([table.description, *(form for form, _ in reader.forms.most_common(3))])
    findings.faults += reader.turns.faults()
    findings.faults += reader.faults()


class FormatReader:
    """Row by row, since one file may mix formats."""

    def __init__(self, table: Table, source: Source, findings: Findings) -> None:
        self._table, self._findings = table, findings
        self._stated_reply = fold(source.options.answer_column or "")
        self._ignored = schemas.ignored_columns(source.options)
        self.turns = TurnReader(self._ignored)
        self._source = replace(source, options=source.options.model_copy(update={"answer_column": None}))
        self._schemas: dict[tuple[str, ...], schemas.Schema] = {}
        self.forms: Counter[str] = Counter()
        # The ROW_MARKS that have left a row out, and those that have had a value other than on and off.
        self._marking: set[str] = set()
        self._grading: set[str] = set()
        self._bad_replies: Counter[str] = Counter()
        self._unused: set[str] = set()

    def faults(self) -> list[str]:
        causes = {}
        for name in self._grading - (set(OF_MANY_USES) - self._marking):
            causes[name] = "says which replies to learn, but has values other than true and false"
        if len(self._bad_replies) == 1 and self._bad_replies.total() >= FEWEST_OF_A_CLASS:
            causes |= dict.fromkeys(
                self._marking, "is false or 0 for just one reply, so it looks like a class"
            )
        causes |= dict.fromkeys(self._unused, "has text that is not in the row's conversation")
        return [
            f"the column `{name}` {cause}. If it can be passed over, add {name} to `ignore_columns`."
            for name, cause in sorted(causes.items())
        ]

    def read(self, number: int, row: Row) -> Conversation:
        if self._filled(row, schemas.MEDIA_COLUMNS):
            raise UnusableError("there is video or sound, and only text and images are trained on")
        self._require_no_bad_mark(row)
        schema, reply = self._schema(row), self._reply_column(row)
        opening = self._asked(row, schema)
        if schema.prompt in CONVERSATIONS and opening[-1].role == "assistant":
            if self._stated_reply:
                raise UnusableError(f"`{schema.prompt}` has a reply already. Leave `answer_column` unset")
            reply = None
        rest = self._reply(row, reply) if reply else []
        if not rest or rest[0].role in ("system", "user"):  # as `chosen` is, in a set of preferences
            system = [message for message in opening if message.role == "system"]
            opening, rest = _parted(rest or opening)
            if not any(message.role == "system" for message in opening):
                opening = system + opening
        opening = self._system(row, opening) + opening
        opening, rest = self._with_images(opening, rest, row)
        rest = self._up_to_the_last_trained(rest, number, row)
        thinking = self._thinking(row)
        if len(rest) == 1 and not (rest[0].reasoning or "</think>" in rest[0].content):
            rest = [replace(rest[0], reasoning=thinking)]
        self._note_unused(row, opening + rest, {schema.prompt, *schema.before, reply})
        if not any(message.role == "user" and message.content.strip() for message in opening):
            raise UnusableError("no words of the user's come before the assistant's. Add a prompt")
        columns = " + ".join(f"`{name}`" for name in (*schema.before, schema.prompt, *schema.choices))
        self.forms[f"prompt in {columns}, reply in `{reply}`" if reply else f"turns in {columns}"] += 1
        try:
            tools = read_tools(without_padding(schemas.cell(row, self._filled(row, TOOLS))))
            variables = variables_in(row, self._ignored)
        except ValueError as error:
            raise UnusableError(f"{error}. Fix or remove it") from error
        is_problem = bool(reply) and (reply in SOLUTIONS or schema.prompt == "problem")
        sampled = without_padding(row.get("sampled"))
        return Conversation(
            number,
            opening,
            rest,
            tools,
            variables,
            is_problem and not any(message.role == "tool" for message in opening),
            sampled if isinstance(sampled, dict) else None,
            any(str(row.get(name)).strip().lower() in SWITCHED_OFF for name in REASONING_KEYS),
        )

    def _with_images(
        self, opening: list[Message], rest: list[Message], row: Row
    ) -> tuple[list[Message], list[Message]]:
        try:
            whole = placed(opening + rest, row, image_columns(self._source.options, self._ignored))
        except ValueError as error:
            raise UnusableError(str(error)) from error
        return whole[: len(opening)], whole[len(opening) :]

    def _require_no_bad_mark(self, row: Row) -> None:
        for name in ROW_MARKS:
            if name == self._stated_reply or not self._filled(row, [name]):
                continue
            is_good = False if str(row[name]).strip().lower() in BAD_LABELS else as_switch(row[name])
            if self._source.is_lenient and not (name == "label" and row[name] is False):
                continue  # the run has counted on this row
            if is_good is None:
                self._grading.add(name)
            elif not is_good:
                self._marking.add(name)
                self._bad_replies[repr(row.get(self._reply_column(row) or "", row))] += 1
                raise UnusableError(MARKED_AS_BAD)

    def _note_unused(self, row: Row, messages: list[Message], used: set[str | None]) -> None:
        filled = [name for name in CONTENT if name not in used and self._filled(row, [name])]
        whole = "".join("".join(each.reasoning + each.content for each in messages).split()) if filled else ""
        for name in filled:
            text = _longest_text(decoded(without_padding(row[name])))
            if not SWITCH.fullmatch(text) and "".join(text.split())[:COMPARED_CHARACTERS] not in whole:
                self._unused.add(name)

    def _thinking(self, row: Row) -> str:
        thoughts = (without_padding(row.get(name)) for name in REASONING_KEYS if self._filled(row, [name]))
        return next((each for each in thoughts if isinstance(each, str) and not SWITCH.fullmatch(each)), "")

    def _up_to_the_last_trained(self, rest: list[Message], number: int, row: Row) -> list[Message]:
        trained = [
            place for place, message in enumerate(rest) if message.role == "assistant" and message.trained
        ]
        if not trained:
            fix = "Add one, or name its column with `answer_column`"
            if self._filled(row, ["chosen"]):
                fix = "To train on the preferred replies, set `answer_column` to chosen"
            raise UnusableError(f"there is no turn of the assistant's to train on. {fix}")
        if trained[-1] + 1 < len(rest):
            self._findings.lint["the messages after the last trained turn are not used"].append(number)
        return rest[: trained[-1] + 1]

    def _system(self, row: Row, opening: list[Message]) -> list[Message]:
        """A column's system message, unless the conversation has it already."""
        column = self._filled(row, SYSTEMS)
        system = (
            read_turns([{"role": "system", "content": without_padding(row[column])}], self.turns)
            if column
            else []
        )
        stated = "".join(message.content for message in opening if message.role == "system")
        return [message for message in system if message.content.strip() not in stated]

    def _reply_column(self, row: Row) -> str | None:
        """Beside another reply's column, `answer` is a bare gold, even where that column is empty."""
        others = [name for name in REPLIES if name in row and name != "answer" and name not in self._ignored]
        return self._filled(row, [self._stated_reply] if self._stated_reply else others or ["answer"])

    def _schema(self, row: Row) -> schemas.Schema:
        whole = None if self._source.options.prompt_column else self._filled(row, CONVERSATIONS)
        if whole and not (self._stated_reply and self._filled(row, PROMPTS[len(CONVERSATIONS) :])):
            return schemas.Schema(whole, None, None)
        columns = tuple(name for name in row if name not in PROMPTS or self._filled(row, [name]))
        if columns not in self._schemas:
            table = replace(self._table, columns=list(columns))
            try:
                self._schemas[columns] = schemas.find_schema(table, self._source, needs_gold=False)
            except UserError as error:
                raise UnusableError("there is no prompt. Add one") from error
        return self._schemas[columns]

    def _asked(self, row: Row, schema: schemas.Schema) -> list[Message]:
        if turns := turns_in(schemas.cell(row, schema.prompt)):
            return read_turns(turns, self.turns)
        if schema.prompt in CONVERSATIONS:
            raise UnusableError(f"`{schema.prompt}` is no whole list of messages. Fix it")
        try:
            text = RowReader(schema, self._source.options, for_math=False).worded(row)[-1].content
        except (ValueError, IndexError) as error:
            raise UnusableError("the prompt is neither text nor a whole list of messages. Fix it") from error
        if not text.strip():
            raise UnusableError("there is no prompt. Add one")
        history = schemas.cell(row, self._filled(row, ["history"]))
        return [*read_turns(turns_in(history) or _pairs_as_turns(history), self.turns), Message("user", text)]

    def _reply(self, row: Row, column: str) -> list[Message]:
        cell = schemas.cell(row, column)
        if turns := turns_in(cell):
            return read_turns(turns, self.turns)
        text = cell_text(cell)
        if text is None or (BEGUN_TURNS.match(text) and decoded(text) == text):
            raise UnusableError(
                f"`{column}` is neither text nor a whole list of messages. Give one reply a row"
            )
        return [Message("assistant", text)]

    def _filled(self, row: Row, names: Sequence[str]) -> str | None:
        """The first of these columns that holds anything."""
        for name in names:
            value = None if name in self._ignored else schemas.cell(row, name)
            text = cell_text(value)
            if bool(value) if text is None else text.strip() not in ("", "[]"):
                return name
        return None


def _longest_text(value: Any) -> str:
    if isinstance(value, dict | list | tuple):
        return max(
            map(_longest_text, value.values() if isinstance(value, dict) else value), key=len, default=""
        )
    return value if isinstance(value, str) else ""


def _parted(messages: list[Message]) -> tuple[list[Message], list[Message]]:
    """Before the first reply to the user, and from it on. A greeting before that is part of the prompt."""
    roles = [message.role for message in messages]
    start = roles.index("user") if "user" in roles else 0
    start += [*roles[start:], "assistant"].index("assistant")
    return messages[:start], messages[start:]


def _pairs_as_turns(cell: Any) -> list[dict[str, Any]]:
    """Alpaca's earlier exchanges."""
    turns = []
    pairs = decoded(without_padding(cell)) or []
    for pair in pairs if isinstance(pairs, list) else [pairs]:
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise UnusableError("`history` is no list of [question, reply] pairs. Fix or remove it")
        turns += [{"role": "user", "content": pair[0]}, {"role": "assistant", "content": pair[1]}]
    return turns
