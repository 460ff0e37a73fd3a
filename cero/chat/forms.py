"""Each family's way of writing a turn: where its thinking and its calls stand, and the calls' syntax.

vLLM's parsers are not used. They may not be installed, and take an ill-formed call for words or guess at it.
"""

import json
import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from transformers.utils.chat_parsing import ResponseParser
from transformers.utils.chat_parsing.response_parser import _coerce
from transformers.utils.chat_parsing.response_templates import load_response_template

from cero.chat import syntaxes
from cero.chat.json_schema import JSON_KINDS, kinds_of, properties_of
from cero.chat.message import ToolCall
from cero.chat.syntaxes import Found, Tools

ENDS = (
    *("<|im_end|>", "<|endoftext|>", "<|eot_id|>", "<|eom_id|>", "<|end_of_text|>", "</assistant>"),
    *("<turn|>", "<|tool_response>", "<eos>", "<|user|>", "<|observation|>", "<|call|>", "<|return|>"),
    "<｜end▁of▁sentence｜>",
)
THINK = ("<think>", "</think>")
ANCHOR = "\0"  # transformers' parser wants to be told where a turn starts
LLAMA_HEADER, LLAMA_TAG = "<|end_header_id|>\n\n", "<|python_tag|>"
KEYS_OF_A_CALL = {"name", "type", "id", "parameters", "arguments", "function"}
LATER_OPENING = re.compile(r"<(?:seed:)?(?:think|thinking|thought)>|\[THINK\]|<\|channel>")
SPLITTER = f"m{uuid.uuid4().hex}"  # inside a marker, it keeps a parser from seeing that marker
UNREADABLE = (ValueError, KeyError, TypeError, RecursionError)


class ParsedTurn(NamedTuple):
    calls: Sequence[ToolCall] = ()
    words: str = ""  # what stands beside the calls
    thinking: str = ""
    complaint: str = ""  # the turn tried to call a tool, and this is wrong with it


class Parts(NamedTuple):
    bodies: Sequence[Any] = ()  # what stands between each pair of a call's markers
    words: str = ""
    thinking: str = ""
    closed: bool = True


@dataclass(frozen=True)
class Form:
    name: str
    split: Callable[[str, str, Tools], Parts]
    syntax: Callable[[Any, Tools], Found]
    all_is_text: bool = False  # so only a parameter's schema tells 7 from "7"
    token: str = ""  # by which a tokenizer is known whose template leaves calls out
    ends: tuple[str, ...] = ENDS

    def read(self, lead: str, text: str, tools: Tools) -> ParsedTurn:
        """`lead` is what the template wrote of the turn, and `text` the rest with its special tokens."""
        parts = Parts()
        try:
            parts = self.split(lead, text, tools)
            bodies = [
                self._without_end(b) if parts.closed and isinstance(b, str) else b for b in parts.bodies
            ]
            found = [each for body in bodies for each in self.syntax(body, tools) or [None]]
            json.dumps(
                found, allow_nan=False, default=str
            )  # 1e999 is read as infinity, which no client could take
        except UNREADABLE as error:
            if parts.closed or isinstance(error, json.JSONDecodeError):
                return ParsedTurn(complaint=f"the tool call cannot be read: {error.__cause__ or error}")
        if not parts.closed:
            return ParsedTurn(complaint="the tool call is not closed")
        calls = list(filter(None, map(_call, found)))
        if len(calls) < len(found):
            return ParsedTurn(complaint="a tool call needs a `name`, and its `arguments` as an object")
        words, thinking = (self._without_end(part).strip() for part in (parts.words, parts.thinking))
        return ParsedTurn([self._typed(call, tools.get(call.name, {})) for call in calls], words, thinking)

    def _without_end(self, text: str) -> str:
        end = next(filter(text.rstrip().endswith, self.ends), "")
        return text.rstrip().removesuffix(end) if end else text

    def _typed(self, call: ToolCall, parameters: Mapping[str, Any]) -> ToolCall:
        """Text becomes the number or the object that its parameter takes."""
        arguments, properties = dict(call.arguments), properties_of(parameters)
        for name, value in call.arguments.items():
            kinds = kinds_of(properties.get(name), parameters)
            if isinstance(value, str) and (self.all_is_text or "string" not in kinds):
                arguments[name] = _of_kind(value, kinds)
        return ToolCall(call.name, arguments)


def with_later_thinking_as_words(parse: Callable[[str], ParsedTurn], text: str) -> ParsedTurn:
    """Thinking opens only at the start of a turn. A marker further on would swallow the calls after it."""
    start = len(text) - len(text.lstrip()) + 1
    hidden = text[:start] + LATER_OPENING.sub(lambda mark: mark[0][0] + SPLITTER + mark[0][1:], text[start:])
    parsed = parse(hidden)
    if hidden == text:
        return parsed
    calls, *texts = json.loads(json.dumps(parsed).replace(SPLITTER, ""))
    return ParsedTurn([ToolCall(*call) for call in calls], *texts)


def of_response_template(template: Mapping[str, Any]) -> Form:
    """A tokenizer's own account of its turns, in transformers' format."""
    loaded = load_response_template(dict(template))

    def split(lead: str, text: str, tools: Tools) -> Parts:
        schemas = [{"name": name, "parameters": parameters} for name, parameters in tools.items()]
        return _regions(ResponseParser(loaded, prefix=lead, tools=schemas), text)

    return Form("The tokenizer's own", split, lambda call, _: call if isinstance(call, list) else [call])


def _marked(
    opening: str, closing: str, thinking: Sequence[str] = THINK
) -> Callable[[str, str, Tools], Parts]:
    """For calls between two patterns. Without a `closing` they last until the turn ends."""
    calls = {"open_pattern": opening, "repeats": True, "content_args": {"strip": False}}
    fields = {
        "thinking": {"open": thinking[0], "close": thinking[1]},
        "tool_calls": calls | ({"close_pattern": closing} if closing else {}),
        "content": {},
    }
    loaded = load_response_template({"start_anchor": ANCHOR, "fields": fields})

    def split(lead: str, text: str, _: Tools) -> Parts:
        parts = _regions(ResponseParser(loaded, prefix=ANCHOR + lead), text)
        return parts if closing else parts._replace(closed=True)

    return split


def _regions(parser: Any, text: str) -> Parts:
    events = parser.feed(text + "\n")  # at the very end, the parser would wait for more
    message, last = parser.finalize()

    def region(*names: str) -> str:
        return "".join(event.get("text", "") for event in events + last if event["field"] in names)

    found = message.get("tool_calls", [])
    return Parts(
        found if isinstance(found, list) else [found],
        region("content"),
        region("thinking", "reasoning_content"),
        closed=not any(event["field"] == "tool_calls" for event in last),
    )


def _channels(lead: str, text: str, _: Tools) -> Parts:
    """gpt-oss writes several messages in a turn. One that is addressed to someone is a call, on any channel."""
    bodies, words, thinking = [], [], []
    for message in (lead.rpartition("<|start|>")[2] + text).split("<|end|>"):
        header, mark, said = message.partition("<|message|>")
        if re.search(r"(?:^|assistant|<\|channel\|>\w+) to=", header):
            bodies.append(message)
        elif "<|channel|>analysis" in header:
            thinking.append(said)
        else:
            words.append(said if mark else text * ("<|message|>" not in text))
    if len(bodies) > 1:  # the template would give every result the first tool's name
        raise ValueError("a turn may have only one")
    return Parts(bodies, "\n".join(words), "\n".join(thinking))


def _whole_turn(lead: str, text: str, tools: Tools) -> Parts:
    """Llama marks no call, so one must be told from an answer in JSON."""
    turn = ((lead.rpartition(LLAMA_HEADER)[2] if LLAMA_HEADER in lead else "") + text).lstrip()
    body = turn.removeprefix(LLAMA_TAG).lstrip()
    is_call = body.startswith("{") and (turn.startswith(LLAMA_TAG) or _means_a_call(body, tools))
    return Parts([body]) if is_call else Parts(words=text)


def _means_a_call(text: str, tools: Tools) -> bool:
    try:
        first, _ = json.JSONDecoder().raw_decode(text)
    except (ValueError, RecursionError):
        name = re.match(r'\{\s*(?:"type"\s*:\s*"function"\s*,\s*)?"name"\s*:\s*"([^"]*)', text)
        return bool(name and (name[1] in tools or re.search(r'"(?:parameters|arguments)"\s*:\s*\{', text)))
    function = first["function"] if isinstance(first.get("function"), dict) else first
    name, arguments = function.get("name"), function.get("parameters", function.get("arguments"))
    if isinstance(name, str) and name in tools:
        return True
    return isinstance(arguments, dict) and first.keys() <= KEYS_OF_A_CALL and len(first) > 1


def _call(parsed: Any) -> ToolCall | None:
    function = parsed.get("function", parsed) if isinstance(parsed, dict) else None
    if not isinstance(function, dict):
        return None
    if "arguments" not in function and function.keys() - {"name", "type", "id"}:
        return None  # they stand under another key, and would be lost
    name, arguments = function.get("name"), function.get("arguments", {})
    return ToolCall(name, arguments) if isinstance(name, str) and isinstance(arguments, dict) else None


def _of_kind(text: str, kinds: Sequence[str]) -> Any:
    """Text that is of none of the kinds stays text, and the tool's schema then refuses it."""
    value = text
    with suppress(ValueError, RecursionError):
        value = _coerce(text, tuple(kinds))
        # Some templates print an object as Python does.
        if isinstance(value, str) and "string" not in kinds and {"object", "array"} & {*kinds}:
            written = syntaxes.literal(text)
            return (
                written if isinstance(written, dict | list) and JSON_KINDS[type(written)] in kinds else text
            )
    return value


_TOOL_CALL = _marked(r"\s*<tool_call>", "</tool_call>")
_LFM2 = _marked(r"<\|tool_call_start\|>", r"<\|tool_call_end\|>")
_DSML_BLOCK = rf"{syntaxes.DSML}(?:tool_|function_)?calls>"
# The model writes more than its template shows, which a `response_template` made from that would miss.
BEFORE_THE_TOKENIZERS_OWN = (Form("Harmony", _channels, syntaxes.harmony),)
AFTER_THE_TOKENIZERS_OWN = (
    Form("JSON in tags", _TOOL_CALL, syntaxes.json_object),
    Form("XML parameters", _TOOL_CALL, syntaxes.xml_parameters, all_is_text=True),
    Form("XML keys and values", _TOOL_CALL, syntaxes.keys_and_values, all_is_text=True),
    Form(
        "Gemma",
        _marked(r"<\|tool_call>", r"<tool_call\|>", ("<|channel>thought\n", "<channel|>")),
        syntaxes.gemma,
    ),
    Form("Bare JSON", _whole_turn, syntaxes.bare_json),
    Form("Mistral", _marked(r"\[TOOL_CALLS\]", "", ("[THINK]", "[/THINK]")), syntaxes.mistral),
    Form("Python lines", _marked("<function_calls>", "</function_calls>"), syntaxes.python_calls),
    Form("Python list", _LFM2, syntaxes.python_calls, token="<|tool_call_start|>"),
    Form("Python list, unescaped", _LFM2, partial(syntaxes.python_calls, unescaped=True)),
    Form("DSML", _marked(f"<{_DSML_BLOCK}", f"</{_DSML_BLOCK}"), syntaxes.dsml),
    Form("DeepSeek V3", _marked("<｜tool▁calls▁begin｜>", "<｜tool▁calls▁end｜>"), syntaxes.deepseek),
)
