"""Tool calls under `environment.calls=plain`: a call is a line, and the user gives the results."""

import ast
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cero.chat.forms import ParsedTurn
from cero.chat.json_schema import followed, properties_of
from cero.chat.message import Chat, Message, ToolCall
from cero.chat.syntaxes import STRING, Tools

BRACKET_OR_STRING = re.compile(rf"[()]|{STRING}")


def with_plain_calls(messages: Sequence[Message]) -> list[Message]:
    plain: list[Message] = []
    follows_a_result = False
    for message in messages:
        if message.role != "tool":
            lines = filter(None, [message.content, *map(plain_call, message.calls)])
            plain.append(replace(message, content="\n".join(lines), calls=()))
        elif follows_a_result:
            plain[-1] = Message("user", f"{plain[-1].content}\n{message.content}")
        else:
            plain.append(Message("user", message.content))
        follows_a_result = message.role == "tool"
    return plain


def as_said(messages: Sequence[Chat], plain_calls: bool) -> list[Chat]:
    """An episode's turns as SFT data. A plain call is in its turn's words already."""
    dropped = "tool_calls" if plain_calls else None
    return [{key: value for key, value in message.items() if key != dropped} for message in messages]


def parse_plain_calls(text: str, tools: Tools) -> ParsedTurn:
    """A call begins a line, as in `calc(6*7)` or `add(1, b=2)`. Arguments are read as literals, and never run."""
    opening = re.compile(rf"^[ \t]*({'|'.join(map(re.escape, tools))})\(", re.MULTILINE)
    words, calls = "", []
    while found := opening.search(text):
        name, rest = found[1], text[found.end() :]
        end = _closing_bracket(rest)
        if end is None:
            return ParsedTurn(complaint="the tool call is not closed")
        arguments = _arguments(rest[:end], tools[name])
        if arguments is None:
            return ParsedTurn(complaint=f'write the arguments of {name} as literals, such as 7 or "text"')
        calls.append(ToolCall(name, arguments))
        words, text = words + text[: found.start()], rest[end + 1 :]
    return ParsedTurn(calls, (words + text).strip())


def plain_call(call: ToolCall) -> str:
    if not isinstance(call.arguments, dict):
        return f"{call.name}({call.arguments})"
    arguments = ", ".join(f"{name}={value!r}" for name, value in call.arguments.items())
    return f"{call.name}({arguments})"


def _closing_bracket(text: str) -> int | None:
    depth = 1
    for mark in BRACKET_OR_STRING.finditer(text):
        if mark[0] == "(":
            depth += 1
        elif mark[0] == ")":
            depth -= 1
        if not depth:
            return mark.start()
    return None


def _arguments(text: str, parameters: Any) -> dict[str, Any] | None:
    """A lone parameter that takes text needs no quotes."""
    properties = properties_of(parameters)
    names = list(properties)
    takes_text = len(names) == 1 and followed(properties[names[0]], parameters).get("type") == "string"
    try:
        call: Any = ast.parse(f"tool({text})", mode="eval").body
        arguments = dict(zip(names[: len(call.args)], map(ast.literal_eval, call.args), strict=True))
        arguments |= {each.arg or "**": ast.literal_eval(each.value) for each in call.keywords}
        arguments = json.loads(json.dumps(arguments))  # a set or an ellipsis could not be stored
    except (SyntaxError, ValueError, TypeError, AttributeError, RecursionError, MemoryError):
        arguments = None
    if takes_text and not (arguments and isinstance(arguments.get(names[0]), str)):
        return {names[0]: text.strip()}
    return arguments
