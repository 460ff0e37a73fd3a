"""The chat completions API."""

import json
import secrets
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from cero.envs.endpoint import reading
from cero.envs.endpoint.exchange import Reply
from cero.envs.endpoint.reading import Json, objects, optional, required
from cero.records import Chat

MOST_CHOICES = 128


class ChatRequest:
    def __init__(self, body: Json, is_retry: bool) -> None:
        messages = [_message(*each) for each in objects(body, "messages")]
        if not messages:
            raise reading.invalid("messages", "must hold at least one message")
        reading.refuse_a_format(body, "response_format")
        if optional(body, "modalities", list) not in (None, [], ["text"]):
            raise reading.unsupported("modalities", "can only be text. Leave it out")
        limit = "max_tokens" if body.get("max_completion_tokens") is None else "max_completion_tokens"
        tools = [_tool(*each) for each in objects(body, "tools")]
        call = reading.model_call(body, messages, tools, limit, is_retry)
        self.call = replace(call, choices=1 if body.get("n") is None else required(body, "n", int))
        if not 1 <= self.call.choices <= MOST_CHOICES:
            raise reading.invalid("n", f"must be between 1 and {MOST_CHOICES}")
        self.streams = bool(optional(body, "stream", bool))
        self._streams_usage = bool((optional(body, "stream_options", dict) or {}).get("include_usage"))

    def answer(self, replies: Sequence[Reply], model: str) -> Json:
        prompt, sampled = replies[0].prompt_tokens, sum(reply.completion_tokens for reply in replies)
        return {
            "id": f"chatcmpl-{secrets.token_hex(12)}",
            "object": "chat.completion",
            "created": int(time.time()),
            "model": model,
            "choices": [_choice(index, reply) for index, reply in enumerate(replies)],
            "usage": {
                "prompt_tokens": prompt,
                "completion_tokens": sampled,
                "total_tokens": prompt + sampled,
            },
        }

    def events(self, answer: Json) -> Iterator[str]:
        chunk = answer | {"object": "chat.completion.chunk", "choices": [], "usage": None}
        for choice in answer["choices"]:
            steps = [(delta, None) for delta in _deltas(choice["message"])] + [({}, choice["finish_reason"])]
            for delta, reason in steps:
                step = {"index": choice["index"], "delta": delta, "finish_reason": reason, "logprobs": None}
                yield f"data: {json.dumps(chunk | {'choices': [step]})}\n\n"
        if self._streams_usage:
            yield f"data: {json.dumps(chunk | {'usage': answer['usage']})}\n\n"
        yield "data: [DONE]\n\n"


def _message(sent: Json, place: str) -> Chat:
    content = reading.text_of(sent, "content", place)
    if sent.get("role") == "tool":
        return reading.tool_result(required(sent, "tool_call_id", str, place), content)
    message: Chat = {"role": reading.role_of(sent, place), "content": content}
    for name in ("audio", "function_call"):
        if sent.get(name):
            raise reading.unsupported(place + name, reading.REFUSED[name])
    if message["role"] == "assistant":
        thought = optional(sent, "reasoning_content", str, place) or optional(sent, "reasoning", str, place)
        if thought:
            message["reasoning_content"] = thought
        if calls := [_call(*each) for each in objects(sent, "tool_calls", place)]:
            message["tool_calls"] = calls
    return message


def _call(sent: Json, place: str) -> Json:
    reading.require_function(sent, place)
    function = required(sent, "function", dict, place)
    return reading.tool_call(required(sent, "id", str, place), function, f"{place}function.")


def _tool(sent: Json, place: str) -> Json:
    reading.require_function(sent, place)
    return reading.tool(required(sent, "function", dict, place), f"{place}function.")


def _choice(index: int, reply: Reply) -> Json:
    message: Json = {"role": "assistant", "content": reply.content or (None if reply.calls else "")}
    if reply.reasoning:
        message["reasoning"] = reply.reasoning  # vLLM's name for it
    if reply.calls:
        message["tool_calls"] = [
            {
                "id": id,
                "type": "function",
                "function": {"name": name, "arguments": reading.arguments_text(given)},
            }
            for id, name, given in reply.calls
        ]
    reason = "length" if reply.cut_off else "tool_calls" if reply.calls else "stop"
    return {"index": index, "message": message, "finish_reason": reason, "logprobs": None}


def _deltas(message: Json) -> Iterator[Json]:
    yield {"role": "assistant", "content": None if message["content"] is None else ""}
    yield from ({name: message[name]} for name in ("reasoning", "content") if message.get(name))
    for index, call in enumerate(message.get("tool_calls", ())):
        yield {"tool_calls": [{"index": index} | call]}
