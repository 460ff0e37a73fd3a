"""From what a request demands of its reply to a grammar, in the format of xgrammar's structural tags."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jsonschema import Draft202012Validator
from referencing import Registry

from cero.chat.call_grammar import CallGrammar
from cero.chat.enforceable import enforceable
from cero.chat.formats import Format, any_of, json_value, optional, sequence, text_without
from cero.chat.json_schema import with_null_allowed
from cero.chat.message import ToolCall
from cero.chat.renderer import Renderer
from cero.chat.schema_limits import require_compilable
from cero.chat.tools import Schema, parameters_by_name
from cero.grading.thinking import ends_in_thinking

SPACE: Format = {"type": "regex", "pattern": "[ \\n]{0,4}"}


@dataclass(frozen=True)
class Constraint:
    """The default demands nothing."""

    schema: dict[str, Any] | None = None  # of the reply's words
    must_call: bool = False
    only: tuple[str, ...] = ()  # the tools that it may call, if not all
    strict: tuple[str, ...] = ()  # the tools whose arguments must fit their schemas
    one_call: bool = False


FREE = Constraint()


def grammar_for(renderer: Renderer, lead: str, constraint: Constraint, tools: Sequence[Schema]) -> str:
    """Of a whole turn, whose thinking stays free. `lead` is what the prompt has of the turn. Raises UserError."""
    schemas: dict[str, Any] = {}  # None for a tool whose arguments are free
    for name, parameters in parameters_by_name(tools).items():
        if name in constraint.only or not constraint.only:
            is_held = constraint.must_call or name in constraint.strict
            schemas[name] = {"type": "object"} | dict(parameters) if is_held else None
    require_compilable([schema for schema in (constraint.schema, *schemas.values()) if schema])

    replies = []
    if constraint.schema is not None and not constraint.must_call:
        replies.append(sequence(renderer.before_words, json_value(enforceable(constraint.schema))))
    if schemas:
        grammar = CallGrammar(renderer)
        calls = grammar.calls(
            {name: enforceable(each) for name, each in schemas.items()}, constraint.one_call
        )
        if constraint.must_call or replies:
            replies.append(calls)
        else:
            words = text_without(*grammar.openings(list(parameters_by_name(tools))))
            replies.append(sequence(words, optional(calls)))
    space = "" if renderer.before_words else SPACE  # a header has none
    turn = sequence(_thinking(renderer, lead), space, any_of(replies))
    return json.dumps({"type": "structural_tag", "format": turn})


def allows_calls(constraint: Constraint, calls: Sequence[ToolCall], tools: Sequence[Schema]) -> bool:
    """Where a call is optional, the parser reads spellings of one that the grammar took for words."""
    if constraint.must_call:
        return True
    if constraint.one_call and len(calls) > 1:
        return False
    parameters = parameters_by_name(tools)
    for call in calls:
        if constraint.only and call.name not in constraint.only:
            return False
        if call.name in constraint.strict:
            schema = with_null_allowed(dict(parameters[call.name]))
            if not Draft202012Validator(schema, registry=Registry()).is_valid(call.arguments):
                return False
    return True


def _thinking(renderer: Renderer, lead: str) -> Format | str:
    opening, closing = renderer.thinking_markers
    if not closing or (closing in lead and not ends_in_thinking(lead)):
        return ""
    rest = sequence(text_without(closing), closing)
    return rest if ends_in_thinking(lead) else optional(sequence(opening, rest))
