"""Finding the tool calls in a turn."""

import ast
import json
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from cero.chat import forms
from cero.chat.forms import Form, ParsedTurn
from cero.chat.syntaxes import STRING, Tools
from cero.envs.arguments import JSON_KINDS, followed, properties_of
from cero.envs.tools import Call
from cero.errors import UserError
from cero.grading.thinking import after_thinking, ends_in_thinking
from cero.records import Chat, ToolOffer

PLAIN_MEND = "Set environment.calls=plain, or set model.tokenizer to one whose template has tools"
BRACKET_OR_STRING = re.compile(rf"[()]|{STRING}")
SIMPLE_CALL = Call("probe", {"text": "words"})
AWKWARD_CALL = Call(
    "probe", {"text": "  if a:\n    b('\\', \"é\")\n", "digits": "07", "nested": {"list": [1, True, None]}}
)


def offer_of(schemas: Sequence[dict[str, Any]], plain: bool, listed: bool = False) -> ToolOffer:
    if listed and schemas:
        described = (json.dumps(schema, ensure_ascii=False) for schema in schemas)
        return ToolOffer(notice="\n".join(["You can call these tools, with arguments in JSON.", *described]))
    if not (plain and schemas):
        return ToolOffer(tuple({"type": "function", "function": schema} for schema in schemas))
    lines = [
        f"{s['name']}({', '.join(properties_of(s.get('parameters') or {}))}): "
        + " ".join((s.get("description") or "").split())
        for s in schemas
    ]
    return ToolOffer(notice="\n".join(["Call a tool by writing only its call.", *lines]))


def with_plain_calls(messages: Sequence[Chat]) -> list[Chat]:
    """As an episode has them under environment.calls=plain: a call is a line, and the user gives the results."""
    plain: list[Chat] = []
    for before, message in zip([{}, *messages], messages, strict=False):
        if message["role"] != "tool":
            lines = [message["content"], *(_plain(c["function"]) for c in message.get("tool_calls", []))]
            others = {key: value for key, value in message.items() if key != "tool_calls"}
            plain.append(others | {"content": "\n".join(filter(None, lines))})
        elif before.get("role") == "tool":
            plain[-1]["content"] += f"\n{message['content']}"
        else:
            plain.append({"role": "user", "content": message["content"]})
    return plain


def _plain(function: Chat) -> str:
    if not isinstance(arguments := function["arguments"], str):
        arguments = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    return f"{function['name']}({arguments})"


def template_of(tokenizer: Any) -> str:
    name = getattr(tokenizer, "name_or_path", "")
    return f"the chat template of {name}" if name else "the chat template"


def by_name(schemas: Sequence[Mapping[str, Any]]) -> Tools:
    functions = (schema.get("function", schema) for schema in schemas)
    return {
        function["name"]: function.get("parameters") or {} for function in functions if "name" in function
    }


class TemplateCalls:
    """Calls in the chat template's own form, to one set of tools."""

    def __init__(self, form: Form | Mapping[str, Any], offer: ToolOffer) -> None:
        """A mapping is a `response_template`."""
        self.form = form if isinstance(form, Form) else forms.of_response_template(form)
        self._tools = by_name(offer.schemas)

    @staticmethod
    def fitting(tokenizer: Any, offer: ToolOffer, written: str, call: Call) -> "TemplateCalls":
        """The one that reads `call` back from how the chat template has `written` it."""
        own = [forms.of_response_template(t) for t in [getattr(tokenizer, "response_template", None)] if t]
        properties = {name: {"type": JSON_KINDS[type(value)]} for name, value in call.arguments.items()}
        for form in (*forms.BEFORE_THE_TOKENIZERS_OWN, *own, *forms.AFTER_THE_TOKENIZERS_OWN):
            form = replace(form, ends=(*form.ends, *filter(None, [tokenizer.eos_token])))
            if list(form.read("", written, {call.name: {"properties": properties}}).calls) == [call] or (
                call.name not in written and form.token in tokenizer.get_added_vocab()
            ):
                return TemplateCalls(form, offer)
        raise UserError(
            f"no known parser reads a tool call as {template_of(tokenizer)} writes it: {written!r:.200}. Give the "
            "tokenizer a `response_template`, or set environment.calls=plain."
        )

    def read(self, lead: str, text: str) -> ParsedTurn:
        """`lead` is what the template wrote of the turn, and `text` the rest with its special tokens."""
        return self.form.read(lead, text, self._tools)


def probed(tokenizer: Any, offer: ToolOffer, written: Callable[[Call], str]) -> TemplateCalls:
    """A reader that loses nothing comes first: a `response_template` may strip a value's indentation."""
    with suppress(UserError):
        return TemplateCalls.fitting(tokenizer, offer, written(AWKWARD_CALL), AWKWARD_CALL)
    reader = TemplateCalls.fitting(tokenizer, offer, written(SIMPLE_CALL), SIMPLE_CALL)
    logging.getLogger("cero").warning(
        f"A call with indented code and nested objects is not read back as {template_of(tokenizer)} writes it. "
        "If your tools take such arguments, check the template and the tokenizer's `response_template`."
    )
    return reader


class PlainCalls:
    """A call begins a line, as in `calc(6*7)` or `add(1, b=2)`. Arguments are read as literals, and never run."""

    def __init__(self, schemas: Sequence[dict[str, Any]], visible: Callable[[str], str]) -> None:
        self._parameters = {
            name: {key: followed(shape, whole) for key, shape in properties_of(whole).items()}
            for name, whole in by_name(schemas).items()
        }
        self._opening = re.compile(rf"^[ \t]*({'|'.join(map(re.escape, self._parameters))})\(", re.MULTILINE)
        self._visible = visible

    def read(self, lead: str, text: str) -> ParsedTurn:
        rest, words, calls = after_thinking(self._visible(text), ends_in_thinking(lead)), "", []
        while found := self._opening.search(rest):
            depth, inside = 1, rest[found.end() :]
            for mark in BRACKET_OR_STRING.finditer(inside):
                if not (depth := depth + (mark[0] == "(") - (mark[0] == ")")):
                    break
            else:
                return ParsedTurn(complaint="the tool call is not closed")
            if (arguments := self._arguments(found[1], inside[: mark.start()])) is None:
                return ParsedTurn(
                    complaint=f'write the arguments of {found[1]} as literals, such as 7 or "text"'
                )
            calls.append(Call(found[1], arguments))
            words, rest = words + rest[: found.start()], inside[mark.end() :]
        return ParsedTurn(calls, (words + rest).strip())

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
