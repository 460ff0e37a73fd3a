"""Finding the tool calls in a turn."""

import ast
import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from transformers.cli.serving.utils import _RESPONSE_TEMPLATE_FALLBACKS
from transformers.utils.chat_parsing import ResponseParser
from transformers.utils.chat_parsing.response_templates import load_response_template

from cero.environment.tools import Call
from cero.errors import UserError
from cero.grading.thinking import after_thinking, ends_in_thinking
from cero.records import ToolOffer

# Llama 3 calls a tool with a turn that is one JSON object.
BARE_JSON = {
    "start_anchor": "<|start_header_id|>assistant<|end_header_id|>\n\n",
    "fields": {
        "tool_calls": {
            "open_pattern": r'^\s*(?:<\|python_tag\|>)?\s*(?=\{\s*"(?:name|type)")',
            "close": ["<|eot_id|>", "<|eom_id|>"],
            "repeats": True,
            "content": "json",
            "transform": {
                "type": "function",
                "function": {"name": "{content.name}", "arguments": "{content.parameters}"},
            },
        },
        "content": {"close": ["<|eot_id|>", "<|eom_id|>"]},
    },
}
KNOWN_FORMS = (*_RESPONSE_TEMPLATE_FALLBACKS.values(), BARE_JSON)
PLAIN_MEND = "Set environment.calls=plain, or set model.tokenizer to one whose template has tools"
BRACKET_OR_STRING = re.compile(r"""[()]|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'""")


class Reading(NamedTuple):
    calls: Sequence[Call] = ()
    words: str = ""  # what stands beside the calls
    thinking: str = ""
    complaint: str = ""  # the turn tried to call a tool, and this is wrong with it


def offer_of(schemas: Sequence[dict[str, Any]], plain: bool) -> ToolOffer:
    if not (plain and schemas):
        return ToolOffer(tuple({"type": "function", "function": schema} for schema in schemas))
    lines = [
        f"{s['name']}({', '.join(s['parameters'].get('properties', {}))}): {' '.join(s['description'].split())}"
        for s in schemas
    ]
    return ToolOffer(notice="\n".join(["Call a tool by writing only its call.", *lines]))


class TemplateCalls:
    """By transformers' parser. That accepts an unclosed call and one of any shape, which are refused here."""

    def __init__(self, form: Mapping[str, Any], offer: ToolOffer) -> None:
        self._form, self._tools = load_response_template(dict(form)), list(offer.schemas)

    @staticmethod
    def fitting(tokenizer: Any, offer: ToolOffer, written: str, call: Call) -> "TemplateCalls":
        """The one that reads `call` back from how the chat template has `written` it."""
        for form in filter(None, (getattr(tokenizer, "response_template", None), *KNOWN_FORMS)):
            if list((reader := TemplateCalls(form, offer)).read("", written).calls) == [call]:
                return reader
        raise UserError(
            f"no known parser reads a tool call as this chat template writes it: {written!r:.200}. Give the tokenizer "
            "a `response_template`, or set environment.calls=plain."
        )

    def read(self, lead: str, text: str) -> Reading:
        """`lead` is what the template wrote of the turn, and `text` the rest with its special tokens."""
        try:
            parser = ResponseParser(self._form, prefix=lead, tools=self._tools)
            events = parser.feed(text + "\n")  # at the very end, the parser would wait for more
            message, last = parser.finalize()
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            return Reading(complaint=f"the tool call cannot be read: {error.__cause__ or error}")
        if any(event["field"] == "tool_calls" for event in last):
            return Reading(complaint="the tool call is not closed")
        found = message.get("tool_calls", [])
        calls = [_call(each) for each in (found if isinstance(found, list) else [found])]
        if None in calls:
            return Reading(complaint="a tool call needs a name, and its arguments as an object")

        def region(*names: str) -> str:
            return "".join(e.get("text", "") for e in events + last if e["field"] in names).strip()

        return Reading(list(filter(None, calls)), region("content"), region("thinking", "reasoning_content"))


class PlainCalls:
    """A call begins a line, as in `calc(6*7)` or `add(1, b=2)`. Arguments are read as literals, and never run."""

    def __init__(self, schemas: Sequence[dict[str, Any]], visible: Callable[[str], str]) -> None:
        self._parameters = {s["name"]: s["parameters"].get("properties", {}) for s in schemas}
        self._opening = re.compile(rf"^[ \t]*({'|'.join(map(re.escape, self._parameters))})\(", re.MULTILINE)
        self._visible = visible

    def read(self, lead: str, text: str) -> Reading:
        rest, words, calls = after_thinking(self._visible(text), ends_in_thinking(lead)), "", []
        while found := self._opening.search(rest):
            depth, inside = 1, rest[found.end() :]
            for mark in BRACKET_OR_STRING.finditer(inside):
                if not (depth := depth + (mark[0] == "(") - (mark[0] == ")")):
                    break
            else:
                return Reading(complaint="the tool call is not closed")
            if (arguments := self._arguments(found[1], inside[: mark.start()])) is None:
                return Reading(
                    complaint=f'write the arguments of {found[1]} as literals, such as 7 or "text"'
                )
            calls.append(Call(found[1], arguments))
            words, rest = words + rest[: found.start()], inside[mark.end() :]
        return Reading(calls, (words + rest).strip())

    def _arguments(self, tool: str, text: str) -> dict[str, Any] | None:
        """A lone parameter that takes text needs no quotes."""
        names = list(parameters := self._parameters[tool])
        takes_text = len(names) == 1 and parameters[names[0]].get("type") == "string"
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


def _call(parsed: Any) -> Call | None:
    function = parsed.get("function", parsed) if isinstance(parsed, dict) else None
    if not isinstance(function, dict):
        return None
    name, arguments = function.get("name"), function.get("arguments", {})
    return Call(name, arguments) if isinstance(name, str) and isinstance(arguments, dict) else None
