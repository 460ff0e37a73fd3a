"""The Responses API."""

import json
import secrets
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import BeforeValidator

from cero.chat.message import Message
from cero.envs.endpoint.exchange import Refusal, Reply
from cero.envs.endpoint.request import (
    NO_LOGPROBS,
    Function,
    Json,
    Model,
    OfAnotherApi,
    Request,
    ResponseFormat,
    Tokens,
    ToolType,
    arguments_text,
    messages_of,
    only,
    unsupported,
)

ECHOED = {
    *("instructions", "max_output_tokens", "previous_response_id", "metadata"),
    *("tool_choice", "parallel_tool_calls"),
}


@dataclass
class Stored:
    """What one key's later requests may refer to, by its id."""

    conversations: dict[str, list[Json]] = field(default_factory=dict)  # without their instructions
    items: dict[str, Json] = field(default_factory=dict)


class Typed(Model):
    type: ToolType = "function"


class Tool(Function, Typed):
    """Its type is checked first, since other kinds have no name."""


class Text(Model):
    format: ResponseFormat = ResponseFormat()


def _as_items(sent: Any) -> Any:
    return [{"role": "user", "content": sent}] if isinstance(sent, str) else sent


class ResponseBody(Request):
    input: Annotated[list[Json], BeforeValidator(_as_items)] = []
    instructions: str | None = None
    previous_response_id: str | None = None
    tools: list[Tool] = []
    max_output_tokens: Tokens | None = None
    text: Text = Text()
    response_format: OfAnotherApi = None
    max_tokens: OfAnotherApi = None
    include: list[str] = []
    store: bool = True
    metadata: dict[str, str] = {}
    truncation: Annotated[Any, only(["disabled"], "is not done here. Shorten the input instead")] = "disabled"
    n: Annotated[Any, only([1], "is only for chat completions. Send a request for each reply")] = 1


class ResponseRequest:
    def __init__(self, sent: Json, stored: Stored) -> None:
        self._body = body = ResponseBody.read(sent)
        if "message.output_text.logprobs" in body.include:
            raise unsupported("include", NO_LOGPROBS)
        self._stored, self.streams = stored, body.stream
        items = [self._resolved(item, index) for index, item in enumerate(body.input)]
        messages = messages_of(items, "input")  # by themselves first, so that a refusal names the right item
        self._items = self._earlier() + items
        if body.previous_response_id:
            messages = messages_of(self._items, "input")
        if body.instructions:
            messages.insert(0, Message("system", body.instructions))
        if not messages:
            raise Refusal("input must hold at least one message.", "invalid_value", "input")
        self._sent, schema = sent, body.text.format.read("text.format")
        self.call = body.model_call(messages, sent.get("tools") or [], body.max_output_tokens, schema)

    def _earlier(self) -> list[Json]:
        previous = self._body.previous_response_id
        if previous and previous not in self._stored.conversations:
            raise _not_stored("previous_response_id", "previous_response_not_found")
        return self._stored.conversations[previous] if previous else []

    def _resolved(self, item: Json, index: int) -> Json:
        if item.get("type") != "item_reference" and item.keys() != {"id"}:
            return item
        if str(item.get("id")) not in self._stored.items:
            raise _not_stored(f"input[{index}].id", "item_not_found")
        return self._stored.items[item["id"]]

    def answer(self, replies: Sequence[Reply], model: str) -> Json:
        [reply] = replies
        response_id, status = _new_id("resp"), "incomplete" if reply.truncated else "completed"
        output = list(_output(reply.message, status))
        if self._body.store:
            self._stored.conversations[response_id] = self._items + output
            self._stored.items.update((item["id"], item) for item in output)
        return {
            "id": response_id,
            "object": "response",
            "created_at": int(time.time()),
            "model": model,
            "status": status,
            "error": None,
            "incomplete_details": {"reason": "max_output_tokens"} if reply.truncated else None,
            "output": output,
            "tools": [{"type": "function", **tool.model_dump()} for tool in self._body.tools],
            "text": {"format": (self._sent.get("text") or {}).get("format") or {"type": "text"}},
            "temperature": reply.sampling.temperature,
            "top_p": reply.sampling.top_p,
            **self._body.model_dump(include=ECHOED),
            "usage": {
                "input_tokens": reply.prompt_tokens,
                "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
                "output_tokens": reply.completion_tokens,
                "output_tokens_details": {"reasoning_tokens": reply.reasoning_tokens},
                "total_tokens": reply.prompt_tokens + reply.completion_tokens,
            },
        }

    def events(self, answer: Json) -> Iterator[str]:
        for number, (kind, event) in enumerate(_events(answer)):
            data = json.dumps({"type": f"response.{kind}", "sequence_number": number, **event})
            yield f"event: response.{kind}\ndata: {data}\n\n"


def _not_stored(param: str, code: str) -> Refusal:
    return Refusal(
        f"{param} was not found. Only this episode's responses are kept, and none that had store=false.",
        code,
        param,
    )


def _new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(12)}"


def _output(reply: Message, status: str) -> Iterator[Json]:
    part: Json
    if reply.reasoning:
        part = {"type": "reasoning_text", "text": reply.reasoning}
        yield {
            "id": _new_id("rs"),
            "type": "reasoning",
            "status": "completed",
            "summary": [],
            "content": [part],
        }
    if reply.content or not reply.calls:
        part = {"type": "output_text", "text": reply.content, "annotations": [], "logprobs": []}
        yield {
            "id": _new_id("msg"),
            "type": "message",
            "status": status,
            "role": "assistant",
            "content": [part],
        }
    for call in reply.calls:
        made = {"call_id": call.id, "name": call.name, "arguments": arguments_text(call.arguments)}
        yield {"id": _new_id("fc"), "type": "function_call", "status": "completed", **made}


def _events(answer: Json) -> Iterator[tuple[str, Json]]:
    begun = answer | {"status": "in_progress", "incomplete_details": None, "output": [], "usage": None}
    yield "created", {"response": begun}
    yield "in_progress", {"response": begun}
    for index, item in enumerate(answer["output"]):
        empty: Json = {"arguments": ""} if item["type"] == "function_call" else {"content": []}
        yield "output_item.added", {"output_index": index, "item": item | empty | {"status": "in_progress"}}
        yield from _filling(item, {"output_index": index, "item_id": item["id"]})
        yield "output_item.done", {"output_index": index, "item": item}
    yield answer["status"], {"response": answer}


def _filling(item: Json, where: Json) -> Iterator[tuple[str, Json]]:
    if item["type"] == "function_call":
        yield "function_call_arguments.delta", where | {"delta": item["arguments"]}
        yield "function_call_arguments.done", where | {"name": item["name"], "arguments": item["arguments"]}
        return
    [part], where = item["content"], where | {"content_index": 0}
    logprobs: Json = {"logprobs": []} if part["type"] == "output_text" else {}
    yield "content_part.added", where | {"part": part | {"text": ""}}
    yield f"{part['type']}.delta", where | logprobs | {"delta": part["text"]}
    yield f"{part['type']}.done", where | logprobs | {"text": part["text"]}
    yield "content_part.done", where | {"part": part}
