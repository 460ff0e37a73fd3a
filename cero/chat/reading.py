"""The one converter into messages, from OpenAI's two APIs, Anthropic's, ShareGPT and their variants.

Every turn, part and field is kept, known to be harmless, or refused by name.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from cero.chat.fields import Fields, as_switch
from cero.chat.message import Message, ToolCall
from cero.chat.parts import read_call, read_calls, read_parts, read_result
from cero.images.names import stands_for_an_image

ROLES = {
    **dict.fromkeys(["system", "developer"], "system"),
    **dict.fromkeys(["user", "human"], "user"),
    **dict.fromkeys(["assistant", "gpt", "chatgpt", "model", "bot"], "assistant"),
    **dict.fromkeys(["tool", "observation", "function", "ipython"], "tool"),
    **dict.fromkeys(["function_response", "tool_response", "tool_result"], "tool"),
}
CALLING_ROLES = ("function_call", "tool_call")  # whose content is the call
REASONING_KEYS = ("reasoning_content", "thinking", "reasoning")
COPIES_OF_REASONING = ("reasoning_details", "thinking_blocks")  # OpenRouter's and LiteLLM's
# Under any of these, false or 0 takes a turn out of the loss.
LOSS_MARKS = (
    *("weight", "loss", "loss_mask", "step_loss_mask", "loss_weight", "loss_scale"),
    *("train", "training", "trainable", "learn"),
)
UNKNOWN_TOOL = "unknown"
THINKING_BEFORE_A_CALL = re.compile(r"\s*<think>.*?</think>\s*", re.DOTALL)


def read_messages(turns: Iterable[Any], ignored: Collection[str] = ()) -> list[Message]:
    """Raises MessageError. The user has said that the `ignored` fields do not matter."""
    messages: list[Message] = []
    has_text = False  # whether the latest turn does, even if that is empty
    for index, turn in enumerate(turns):
        fields = Fields(turn, f"[{index}]", ignored)
        fragment = _fragment(fields)
        new = _whole_turn(fields) if fragment is None else [fragment]
        fields.require_all_taken()
        if fragment == Message("assistant"):  # reasoning that only its provider can read
            continue
        if messages and _goes_on(messages[-1], has_text, new[0], fragment is not None):
            messages[-1] = joined(messages[-1], new[0])
            has_text = has_text or fragment is None
        else:
            messages += new
            has_text = fragment is None
    return _with_results_in_order(_with_results_named(messages))


def joined(first: Message, second: Message) -> Message:
    """Two pieces of one turn of the assistant's."""
    return replace(
        first,
        content=first.content + second.content,
        reasoning="\n".join(filter(None, [first.reasoning, second.reasoning])),
        calls=first.calls + second.calls,
        trained=first.trained and second.trained,
    )


def _with_results_in_order(messages: Sequence[Message]) -> list[Message]:
    """In the order of their calls, which is all that tells most models whose each is."""
    ordered: list[Message] = []
    for are_results, run in groupby(messages, key=lambda message: message.role == "tool"):
        turns = list(run)
        ids = [call.id for call in ordered[-1].calls] if ordered else []
        if are_results and all(turn.call_id and turn.call_id in ids for turn in turns):
            turns.sort(key=lambda turn: ids.index(turn.call_id))
        ordered += turns
    return ordered


def _goes_on(latest: Message, has_text: bool, new: Message, is_fragment: bool) -> bool:
    """A turn that comes in fragments is its reasoning, and then at most one text and any calls."""
    if not latest.role == new.role == "assistant":
        return False
    if not is_fragment:
        return not has_text
    return bool(new.calls) or not (has_text or latest.calls)


def _fragment(fields: Fields) -> Message | None:
    """The reasoning or the calls of a turn, where they stand as an item of their own."""
    kind = fields.peek("type")
    if kind == "reasoning":
        summary = fields.take("summary")
        parts = read_parts(fields.take("content") or summary, fields)
        return Message("assistant", reasoning="\n".join(parts.reasoning + parts.texts))
    if kind == "function_call" and fields.has("name"):
        return Message("assistant", calls=(read_call(fields),), trained=_is_trained(fields))
    if fields.peek("role", "from") not in CALLING_ROLES:
        return None
    fields.take("role", "from")
    value = fields.take("content", "value")
    thinking = THINKING_BEFORE_A_CALL.match(value) if isinstance(value, str) else None
    calls = read_calls(value[thinking.end() :] if thinking else value, fields, "content")
    if not calls:
        raise fields.error("content", "a turn of tool calls holds none. Remove it")
    return Message(
        "assistant", thinking[0] if thinking else "", calls=tuple(calls), trained=_is_trained(fields)
    )


def _whole_turn(fields: Fields) -> list[Message]:
    """One message, or several where Anthropic's blocks put results into a turn of the user's."""
    kind = fields.peek("type")
    if kind == "function_call_output":
        result = read_result(fields.take("output"), fields, "output")
        return [
            Message("tool", result, call_id=fields.text("call_id") or None, name=fields.text("name") or None)
        ]
    if kind and kind != "message" and not fields.peek("role", "from"):
        raise fields.error(
            "type", f"an item of type {kind!r:.40} is no message, reasoning, function call or result"
        )
    role, name = _role(fields), fields.text("name") or None
    if role != "assistant":
        for mark in (*LOSS_MARKS, "masked"):  # such a turn is never trained on
            fields.take(mark)
    if role == "tool":
        result = read_result(fields.take("content", "value"), fields)
        return [Message("tool", result, call_id=fields.text("tool_call_id") or None, name=name)]
    parts = read_parts(fields.take("content", "value", "text", "refusal"), fields)
    if role == "assistant" and not parts.results:
        if any(map(stands_for_an_image, parts.texts)):
            raise fields.error(
                "content", "a turn of the assistant's has an image, and the model writes only text"
            )
        reasoning = _reasoning(fields, parts.reasoning)
        if fields.peek("prefix") == "false":  # Mistral's mark of a prefill
            fields.take("prefix")
        calls = parts.calls + read_calls(fields.take("tool_calls", "function_call"), fields, "tool_calls")
        return [Message(role, parts.text, reasoning, tuple(calls), name=name, trained=_is_trained(fields))]
    if parts.reasoning or parts.calls or (parts.results and role != "user"):
        raise fields.error("content", f"a message of the {role}'s has a part that belongs to another role")
    if parts.results and not parts.texts:
        return parts.results
    return [*parts.results, Message(role, parts.text, name=name)]


def _reasoning(fields: Fields, in_parts: list[str]) -> str:
    pieces = [fields.text(*REASONING_KEYS), "\n".join(in_parts)]
    reasoning = "\n".join(dict.fromkeys(filter(None, pieces)))
    for name in COPIES_OF_REASONING if reasoning else ():
        fields.take(name)
    return reasoning


def _role(fields: Fields) -> str:
    stated = fields.text("role", "from").strip().lower()
    if not stated:
        raise fields.error("role", "each message needs a `role` and a `content`")
    if stated not in ROLES:
        raise fields.error(
            "role", f"the role {stated!r:.30} is not system, user, assistant or tool. Rename it"
        )
    return ROLES[stated]


def _is_trained(fields: Fields) -> bool:
    trained = True
    for name in (*LOSS_MARKS, "masked"):
        if not fields.has(name) or name in fields.ignored:
            continue
        value = fields.take(name)
        is_on = as_switch(value)
        if is_on is None:
            raise fields.error(name, f"a turn's `{name}` is neither 0 nor 1, and turns cannot be weighted")
        trained = trained and (not is_on if name == "masked" else is_on)
    return trained


def _with_results_named(messages: list[Message]) -> list[Message]:
    """Some templates write a result under its tool's name. An id that is used twice stands for its latest call."""
    names: dict[str | None, str] = {}
    unanswered: list[ToolCall] = []
    named = []
    for message in messages:
        if message.role == "tool":
            next_call = unanswered.pop(0).name if unanswered else None
            own = names.get(message.call_id) or message.name or (None if message.call_id else next_call)
            message = replace(message, name=own or UNKNOWN_TOOL)
        else:
            unanswered = list(message.calls)
            names.update((call.id, call.name) for call in message.calls if call.id)
        named.append(message)
    return named
