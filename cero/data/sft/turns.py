"""The turns in a cell of SFT data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cero.chat.message import Message, ToolCall
from cero.chat.probe import call_id
from cero.chat.reading import joined
from cero.data.conversations import TurnReader
from cero.data.sft.example import UnusableError
from cero.data.table import without_padding
from cero.packed import decoded


def turns_in(cell: Any) -> list[Any]:
    """Empty unless the cell is a message or a list of them. A reply may well be other JSON."""
    value = without_padding(cell)
    if isinstance(value, str) and value.lstrip().startswith("["):
        value = decoded(value)
    turns = [value] if isinstance(value, dict) else value
    return turns if isinstance(turns, list) and turns and _is_turn(decoded(turns[0])) else []


def read_turns(turns: Sequence[Any], reader: TurnReader) -> list[Message]:
    try:
        messages = reader.read(turns)
    except ValueError as error:
        raise UnusableError(str(error)) from error
    whole: list[Message] = []
    for message in messages:
        # One turn's words and calls, as messages of their own.
        if message.calls and not message.content and whole and whole[-1].role == "assistant":
            whole[-1] = joined(whole[-1], message)
        else:
            whole.append(message)
    return _with_own_ids(whole)


def _is_turn(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    names = {str(name).lower() for name in value}
    has_role = "role" in names and bool(names & {"content", "tool_calls", "parts"})
    return has_role or {"from", "value"} <= names or value.get("type") in ("function_call", "reasoning")


def _with_own_ids(messages: Sequence[Message]) -> list[Message]:
    """Some templates would show the data's ids, or refuse them."""
    numbered, results = [], 0
    for message in messages:
        if message.role == "tool":
            numbered.append(replace(message, call_id=call_id(results)))
            results += 1
        else:
            calls = tuple(_checked(call)._replace(id=call_id(n)) for n, call in enumerate(message.calls))
            numbered.append(replace(message, calls=calls))
            results = 0
    return numbered


def _checked(call: ToolCall) -> ToolCall:
    arguments = decoded(call.arguments)
    if not isinstance(arguments, dict):
        raise UnusableError("a tool call's arguments are no JSON object. Fix the call")
    return call._replace(arguments=arguments)
