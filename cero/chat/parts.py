"""The parts of a message's content: text, reasoning, tool calls and tool results."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from cero.chat.fields import Fields, is_empty
from cero.chat.message import Message, ToolCall
from cero.images.decoding import ImageError
from cero.images.forms import PART_TYPES, PICTURE_KEYS, picture_in, stored
from cero.images.names import SLOT, stands_for_an_image
from cero.packed import decoded, is_too_deep

TEXT = ("text", "input_text", "output_text", "refusal")
REASONING = ("reasoning", "thinking", "reasoning_text", "summary_text")
CALLS = ("tool_use", "tool_call", "function_call")
MEDIA = (
    *PART_TYPES,
    "video",
    "audio",
    "input_audio",
    "file",
    "input_file",
    "document",
)
PAYLOADS = {"text", "value", "data", "source", "file_data", "file_id", *MEDIA}


@dataclass
class Parts:
    texts: list[str] = field(default_factory=list)
    reasoning: list[str] = field(default_factory=list)
    calls: list[ToolCall] = field(default_factory=list)
    results: list[Message] = field(default_factory=list)
    is_cited: bool = False  # Anthropic cuts a sentence into parts at each citation

    @property
    def text(self) -> str:
        return "".join(self.texts) if self.is_cited else joined_texts(self.texts)


def joined_texts(texts: Sequence[str]) -> str:
    """By line breaks, as vLLM's server joins them. None comes beside an image, as in the models' own templates."""
    pieces = list(texts[:1])
    for before, after in pairwise(texts):
        is_by_an_image = stands_for_an_image(before) or stands_for_an_image(after)
        pieces += [after] if is_by_an_image else ["\n", after]
    return "".join(pieces)


def read_parts(content: Any, holder: Fields, name: str = "content") -> Parts:
    """`content` is text or a list of parts, which the `holder` had under this name."""
    parts = Parts()
    if content is None:
        return parts
    for index, item in enumerate(content if isinstance(content, list) else [content]):
        if isinstance(item, dict):
            _add_part(parts, holder.inner(item, f"{name}[{index}]"))
        elif isinstance(item, str | int | float) and not isinstance(item, bool):
            parts.texts.append(str(item))
        else:
            raise holder.error(name, "a message's content is not text")
    return parts


def read_result(content: Any, holder: Fields, name: str = "content") -> str:
    """A tool may also give any JSON, which the model reads as such."""
    has_parts = any(map(_is_a_part, content if isinstance(content, list) else [content]))
    if isinstance(content, dict | list | bool) and not has_parts:
        return json.dumps(content, ensure_ascii=False, default=str)
    parts = read_parts(content, holder, name)
    if parts.reasoning or parts.calls or parts.results:
        raise holder.error(name, "a tool's result has a part that is not text")
    return parts.text


def _is_a_part(item: Any) -> bool:
    """Other JSON may have a `type` too, as an entry in a list of files does."""
    return isinstance(item, dict) and item.get("type") in (*TEXT, *MEDIA) and not PAYLOADS.isdisjoint(item)


def read_calls(value: Any, holder: Fields, name: str) -> list[ToolCall]:
    """One call or a list of them, which may be packed into text."""
    value = decoded(value)
    if is_empty(value):
        return []
    calls = []
    for index, item in enumerate(value if isinstance(value, list) else [value]):
        if not isinstance(decoded(item), dict):
            raise holder.error(name, "a tool call is no JSON object. Fix the call")
        fields = holder.inner(item, f"{name}[{index}]")
        calls.append(read_call(fields))
        fields.require_all_taken()
    return calls


def read_call(fields: Fields) -> ToolCall:
    """With its name and arguments beside its id, or under `function`."""
    call_id = fields.text("call_id") or fields.text("id") or None
    function = fields.inner(fields.take("function"), "function") if fields.has("function") else fields
    name = function.text("name")
    if not name:
        raise function.error("name", "a tool call has no `name`")
    arguments = _arguments(function.take("arguments", "parameters", "input", "args"))
    if function is not fields:
        function.require_all_taken()
    return ToolCall(name, arguments, call_id)


def _arguments(value: Any) -> Any:
    """A template would quote JSON text. But a history may hold a call that was written wrongly, which stays text."""
    if not isinstance(value, str):
        return {} if value is None else value
    try:
        parsed = json.loads(value.strip() or "{}")
    except (ValueError, RecursionError):
        return value
    return parsed if isinstance(parsed, dict) and not is_too_deep(parsed) else value


def _add_part(parts: Parts, part: Fields) -> None:
    kind = part.text("type") or ("text" if part.has("text") else "")
    if kind in TEXT:
        parts.texts.append(part.text("text", "value", "content", "refusal"))
        parts.is_cited = parts.is_cited or bool(part.take("citations"))
    elif kind in REASONING:
        thought = part.take("text", "value", "content", "thinking", "reasoning")
        parts.reasoning.append(read_parts(thought, part, "thinking").text)  # Mistral nests parts in it
    elif kind in CALLS and part.has("value"):
        parts.calls += read_calls(part.take("value"), part, "value")
    elif kind in CALLS:
        parts.calls.append(read_call(part))
    elif kind == "tool_result":
        result = read_result(part.take("content"), part)
        if part.take("is_error") is True and not result.startswith(
            "Error"
        ):  # no template has a place for that flag
            result = f"Error: {result}"
        call_id = part.text("tool_use_id", "tool_call_id") or None
        parts.results.append(Message("tool", result, call_id=call_id, name=part.text("name") or None))
    elif kind in PART_TYPES:
        parts.texts.append(_image_mark(part))
    elif kind == "redacted_thinking":  # only its provider can read it
        part.take("data")
    else:
        raise part.error(
            "type",
            f"a message has a part of type {kind!r:.40}. Only text and images are read, and not sound or a file",
        )
    part.require_all_taken()


def _image_mark(part: Fields) -> str:
    """Or a slot, for a part without a picture."""
    picture = {key: part.take(key) for key in PICTURE_KEYS}
    for key in ("detail", "mime_type", "mimetype", "media_type"):  # hints, beside the picture itself
        part.take(key)
    try:
        return SLOT if picture_in(picture) is None else stored(picture).mark
    except ImageError as error:
        raise part.error("type", str(error)) from error
