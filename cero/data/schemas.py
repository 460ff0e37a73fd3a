"""Finding the problem and the gold in a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from cero.chat.message import Message
from cero.config.data import SourceOptions
from cero.data.conversations import VARIABLE_COLUMNS, TurnReader
from cero.data.pictures import image_columns
from cero.data.sources import Source
from cero.data.table import Row, Table, cell_text, fold, without_padding
from cero.errors import UserError
from cero.packed import unpacked

# In order of preference: a set with both `answer` and `solution` keeps its working in the latter.
PROMPT_COLUMNS = (
    "prompt",
    "problem",
    "question",
    "query",
    "messages",
    "conversations",
    "instruction",
    "input",
    "responses_create_params.input",
)
ANSWER_COLUMNS = (
    *(
        "reward_model.ground_truth",
        "answer",
        "final_answer",
        "expected_answer",
        "ground_truth",
        "gold",
        "solution",
    ),
    *("answers", "correct", "correct_answer", "answerkey", "answer_key", "label", "target"),
)
# A bare question goes with these. A column of finished prompts is used as it is.
FINISHED_PROMPTS = ("prompt", "messages", "conversations", "responses_create_params.input")
# Here a last turn of the assistant's is a whole reply. Elsewhere it is a prefill, which the model continues.
WHOLE_CONVERSATIONS = ("messages", "conversations")
GIVEN_AWAY = (
    "the last message is not the user's, so it may give the answer away "
    "(an assistant's prefill belongs in a column named `prompt`, and holds no answer)"
)
STORY_COLUMNS = ("body", "story", "passage", "context")
CHOICE_COLUMNS = ("choices", "options")
SYSTEM_COLUMNS = ("system", "system_prompt", "responses_create_params.instructions")
TOOL_COLUMNS = ("tools", "functions", "responses_create_params.tools")
MEDIA_COLUMNS = ("videos", "video", "audios", "audio")


@dataclass(frozen=True, slots=True)
class Schema:
    """Folded column names, in which a dot leads into a nested field."""

    prompt: str
    answer: str | None  # None only under an own reward or a teacher
    pass_rate: str | None
    before: tuple[str, ...] = ()  # text that precedes the prompt
    choices: tuple[str, ...] = ()  # one column of all the choices, or a column for each
    tools: tuple[str, ...] = ()
    media: tuple[str, ...] = ()  # which must be empty
    variables: tuple[str, ...] = ()  # of the chat template
    systems: tuple[str, ...] = ()
    images: tuple[str, ...] = ()

    @property
    def columns(self) -> set[str]:
        names = (
            self.prompt,
            self.answer,
            self.pass_rate,
            *self.before,
            *self.choices,
            *self.tools,
            *self.media,
            *self.variables,
            *self.systems,
            *self.images,
        )
        return {name.partition(".")[0] for name in names if name} | set(filter(None, names))


def wanted_columns(source: Source) -> set[str]:
    options = source.options
    names = [
        *(
            [options.prompt_column, *options.prompt_column.split("+")]
            if options.prompt_column
            else PROMPT_COLUMNS
        ),
        *([options.answer_column] if options.answer_column else ANSWER_COLUMNS),
        *([source.pass_rate_column] if source.pass_rate_column else []),
    ]
    return {part for name in map(fold, names) for part in (name, name.partition(".")[0])}


def ignored_columns(options: SourceOptions) -> list[str]:
    return [fold(name) for name in (options.ignore_columns or "").split("+") if name]


def present_in(columns: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in names if name in columns or name.partition(".")[0] in columns)


def find_schema(table: Table, source: Source, *, needs_gold: bool = True) -> Schema:
    ignored = ignored_columns(source.options)
    present = partial(present_in, [column for column in table.columns if column not in ignored])

    def find(option: str, stated: str | None, usual: Sequence[str] = ()) -> str:
        names = [fold(stated)] if stated else usual
        if found := present(names):
            return found[0]
        raise UserError(
            f"{table.name} has no column named {' or '.join(names)}. Read as {table.description}, "
            f"its columns are {table.columns!r:.300}. Name the right one with `{option}`, or add a header."
            + " Rows for an environment need no prompt, and `cero data --environment` shows them."
            * (names == PROMPT_COLUMNS)
        )

    stated, answer = source.options.prompt_column, source.options.answer_column
    parts = stated.split("+") if stated and not present([fold(stated)]) else [stated]
    *before, prompt = (find("prompt_column", part, PROMPT_COLUMNS) for part in parts)
    choices: tuple[str, ...] = ()
    if prompt not in FINISHED_PROMPTS:
        if not stated:
            before = list(present(STORY_COLUMNS)[:1])
        if not stated and prompt == "instruction" and present(["input"]):
            before, prompt = [*before, prompt], "input"
        forms = ("{}", "option_{}", "choice_{}", "option{}")
        lettered = (present([form.format(letter) for letter in "abcdefghij"]) for form in forms)
        choices = present(CHOICE_COLUMNS)[:1] or next((names for names in lettered if len(names) > 3), ())
    has_gold = needs_gold or answer or present(ANSWER_COLUMNS)
    return Schema(
        prompt,
        find("answer_column", answer, ANSWER_COLUMNS) if has_gold else None,
        find("pass_rate_column", source.pass_rate_column) if source.pass_rate_column else None,
        tuple(before),
        choices,
        # Whether or not the first rows have them.
        tuple(name for name in TOOL_COLUMNS if not {name, name.rpartition(".")[2]} & set(ignored)),
        tuple(name for name in MEDIA_COLUMNS if name not in ignored),
        tuple(name for name in VARIABLE_COLUMNS if name not in ignored),
        tuple(name for name in SYSTEM_COLUMNS if not {name, name.rpartition(".")[2]} & set(ignored)),
        image_columns(source.options, ignored),
    )


def cell(row: Row, column: str | None) -> Any:
    if column is None:
        return None
    if column in row:
        return row[column]
    value: Any = row
    for name in column.split("."):
        if not isinstance(value, dict) and not isinstance(value := unpacked(value), dict):
            return None
        value = value[name] if name in value else {fold(key): v for key, v in value.items()}.get(name)
    return value


def holds_messages(value: Any) -> bool:
    value = unpacked(value) if isinstance(value, str) and value.startswith("[{") else value
    return isinstance(value, list)


def read_prompt(value: Any, reader: TurnReader, *, may_prefill: bool = False) -> tuple[Message, ...]:
    """A problem as a conversation that awaits a reply, or a prefill after that; empty if the cell is."""
    if not (isinstance(value, list) or holds_messages(value)):
        text = cell_text(value)
        if text is None:
            raise ValueError("the problem is neither text nor a list of messages")
        if text.startswith(("[{'role'", '[{"role"', "[{'content'", '[{"content"')):
            raise ValueError("the problem looks like a list of messages, but is not a whole one")
        return (Message("user", text),)
    messages = tuple(reader.read(unpacked(without_padding(value))))
    asked = split_prefill(messages)[0] if may_prefill else messages
    if asked and asked[-1].role not in ("user", "tool"):
        raise ValueError(GIVEN_AWAY)
    if asked and not any(message.role == "user" for message in asked):
        raise ValueError("none of its messages is the user's")
    return messages


def split_prefill(messages: tuple[Message, ...]) -> tuple[tuple[Message, ...], str]:
    if (
        len(messages) > 1
        and messages[-1].role == "assistant"
        and not (messages[-1].calls or messages[-1].reasoning)
    ):
        return messages[:-1], messages[-1].content
    return messages, ""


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
