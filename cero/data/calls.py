"""A row's tools and the calls in its history, in the one form that chat templates take."""

import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from cero.data.cells import unpacked
from cero.data.table import Record, as_written
from cero.records import Chat


def read_tools(value: Any) -> tuple[dict[str, Any], ...]:
    """Nothing for a cell of another kind, such as a list of names."""
    if not isinstance(value := unpacked(value), list):
        return ()
    tools = [_without_padding(unpacked(item)) for item in value]
    schemas = [tool.get("function", tool) if isinstance(tool, dict) else None for tool in tools]
    if not any(isinstance(schema, dict) and "name" in schema for schema in schemas):
        return ()
    found = []
    for schema in schemas:
        if not (isinstance(schema, dict) and isinstance(schema.get("name"), str)):
            raise ValueError("each of its tools must be a function with a `name`")
        function = {"parameters" if k == "input_schema" else k: v for k, v in schema.items() if k != "type"}
        if "parameters" in function:
            function["parameters"] = unpacked(function["parameters"])
        found.append({"type": "function", "function": function})
    return tuple(found)


def as_chat(turns: Iterable[Any]) -> list[Chat]:
    """From OpenAI's chat messages or response items, or from turns with `from` and `value`."""
    chat: list[Chat] = []
    names: dict[Any, str] = {}
    for turn in turns:
        if turn.get("type") == "reasoning":
            continue
        if turn.get("type") == "function_call":
            if not (chat and chat[-1]["role"] == "assistant"):
                chat.append({"role": "assistant", "content": ""})
            chat[-1].setdefault("tool_calls", []).append(_call(turn, turn.get("call_id")))
        elif turn.get("type") == "function_call_output":
            chat.append({"role": "tool", "content": turn["output"], "tool_call_id": turn.get("call_id")})
        else:
            chat.append(_turn(turn))
        names |= {call.get("id"): call["function"]["name"] for call in chat[-1].get("tool_calls", ())}
        if chat[-1]["role"] == "tool":  # some templates write a result under its tool's name
            result = chat[-1] | {"name": chat[-1].get("name") or names.get(chat[-1]["tool_call_id"])}
            chat[-1] = {key: value for key, value in result.items() if value is not None or key == "content"}
    return chat


def _turn(turn: Any) -> Chat:
    role, content = (turn["role"], turn.get("content")) if "role" in turn else (turn["from"], turn["value"])
    message = {"role": role.strip().lower(), "content": content}
    if calls := unpacked(turn.get("tool_calls")) or [*filter(None, [turn.get("function_call")])]:
        found = [_call(call.get("function") or call, call.get("id")) for call in calls]
        return message | {"content": content or "", "tool_calls": found}
    if message["role"] in ("tool", "function"):
        return message | {"role": "tool", "tool_call_id": turn.get("tool_call_id"), "name": turn.get("name")}
    return message


def _call(function: Any, call_id: Any) -> dict[str, Any]:
    if not (isinstance(function.get("name"), str) and function["name"]):
        raise ValueError("a tool call has no `name`")
    arguments = _without_padding(function.get("arguments")) or {}
    if isinstance(arguments, str):  # a template would quote it
        with suppress(ValueError, RecursionError):  # a history may hold a call that was written wrongly
            arguments = json.loads(arguments)
    named = {"type": "function", "function": {"name": function["name"], "arguments": arguments}}
    return named if call_id is None else {"id": call_id} | named


def _without_padding(value: Any) -> Any:
    """Parquet gives each record the fields of every other row's, as nulls. JSON's own nulls stay."""
    if isinstance(value, dict) and not isinstance(value, Record):
        return {name: _without_padding(item) for name, item in value.items() if item is not None}
    return list(map(_without_padding, value)) if isinstance(value, list) else as_written(value)
