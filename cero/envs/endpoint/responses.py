"""The Responses API."""

import json
import secrets
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from cero.envs.endpoint import reading
from cero.envs.endpoint.exchange import Refusal, Reply
from cero.envs.endpoint.reading import Json, objects, optional, required
from cero.records import Chat


@dataclass
class Stored:
    """What one key's later requests may refer to, by its id."""

    conversations: dict[str, list[Chat]] = field(default_factory=dict)  # without their instructions
    items: dict[str, Json] = field(default_factory=dict)


class ResponseRequest:
    def __init__(self, body: Json, is_retry: bool, stored: Stored) -> None:
        self._body, self._stored = body, stored
        self._conversation = self._earlier() + _messages(self._items())
        instructions = optional(body, "instructions", str)
        messages = (
            [{"role": "system", "content": instructions}] if instructions else []
        ) + self._conversation
        if not messages:
            raise reading.invalid("input", "must hold at least one message")
        reading.refuse_a_format(optional(body, "text", dict) or {}, "format", "text.")
        if body.get("truncation") not in (None, "disabled"):
            raise reading.unsupported(
                "truncation", "is not done here. Leave it out, and shorten the input instead"
            )
        if "message.output_text.logprobs" in (optional(body, "include", list) or ()):
            raise reading.unsupported("include", reading.REFUSED["logprobs"])
        if body.get("n") not in (None, 1):
            raise reading.unsupported("n", "is only for chat completions. Send a request for each reply")
        tools = [_tool(*each) for each in objects(body, "tools")]
        self.call = reading.model_call(body, messages, tools, "max_output_tokens", is_retry)
        self.streams, self._stores = (
            bool(optional(body, "stream", bool)),
            optional(body, "store", bool) is not False,
        )

    def _earlier(self) -> list[Chat]:
        if not (previous := optional(self._body, "previous_response_id", str)):
            return []
        if previous not in self._stored.conversations:
            raise _not_stored("previous_response_id", "previous_response_not_found")
        return self._stored.conversations[previous]

    def _items(self) -> Iterator[tuple[Json, str]]:
        if isinstance(text := self._body.get("input"), str):
            yield {"role": "user", "content": text}, "input."
            return
        for item, place in objects(self._body, "input"):
            if item.get("type") == "item_reference" or item.keys() == {"id"}:
                if required(item, "id", str, place) not in self._stored.items:
                    raise _not_stored(f"{place}id", "item_not_found")
                item = self._stored.items[item["id"]]
            yield item, place

    def answer(self, replies: Sequence[Reply], model: str) -> Json:
        [reply] = replies
        response_id, status = _new_id("resp"), "incomplete" if reply.cut_off else "completed"
        output = list(_output(reply, status))
        if self._stores:
            self._stored.conversations[response_id] = self._conversation + _messages(
                (each, "") for each in output
            )
            self._stored.items.update((item["id"], item) for item in output)
        return {
            "id": response_id,
            "object": "response",
            "created_at": int(time.time()),
            "model": model,
            "status": status,
            "error": None,
            "incomplete_details": {"reason": "max_output_tokens"} if reply.cut_off else None,
            "output": output,
            "tools": [{"type": "function", **tool["function"], "strict": False} for tool in self.call.tools],
            "tool_choice": "auto" if self.call.reads_calls else "none",
            "parallel_tool_calls": True,
            **{
                name: self._body.get(name)
                for name in ("instructions", "max_output_tokens", "previous_response_id")
            },
            "usage": {
                "input_tokens": reply.prompt_tokens,
                "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
                "output_tokens": reply.completion_tokens,
                "output_tokens_details": {"reasoning_tokens": 0},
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


def _tool(sent: Json, place: str) -> Json:
    reading.require_function(sent, place)
    return reading.tool(sent, place)


def _messages(items: Iterable[tuple[Json, str]]) -> list[Chat]:
    """A turn of the model's is its reasoning, and then at most one message and any calls."""
    messages: list[Chat] = []
    for item, place in items:
        if not (piece := _piece(item, place)):
            continue
        turn = messages[-1] if messages else {}
        if not (turn.get("role") == piece["role"] == "assistant") or _starts_a_turn(piece, turn):
            messages.append(piece)
        elif "tool_calls" in piece:
            turn.setdefault("tool_calls", []).extend(piece["tool_calls"])
        elif "reasoning_content" in piece:
            turn["reasoning_content"] += "\n" + piece["reasoning_content"]
        else:
            turn |= piece
    return [{"role": message["role"], "content": ""} | message for message in messages]


def _starts_a_turn(piece: Chat, turn: Chat) -> bool:
    if "reasoning_content" in piece:
        return "content" in turn or "tool_calls" in turn
    return "content" in piece and "content" in turn


def _piece(item: Json, place: str) -> Chat | None:
    match item.get("type") or "message":
        case "message":
            return {"role": reading.role_of(item, place), "content": reading.text_of(item, "content", place)}
        case "reasoning":
            parts = list(objects(item, "content", place)) or objects(item, "summary", place)
            thought = "\n".join(required(part, "text", str, where) for part, where in parts)
            return {"role": "assistant", "reasoning_content": thought} if thought else None
        case "function_call":
            call = reading.tool_call(required(item, "call_id", str, place), item, place)
            return {"role": "assistant", "tool_calls": [call]}
        case "function_call_output":
            output = reading.text_of(item, "output", place)
            return reading.tool_result(required(item, "call_id", str, place), output)
        case kind:
            why = (
                f"is {kind!r:.50}. Send only messages, reasoning, and the calls and outputs of function tools"
            )
            raise reading.unsupported(f"{place}type", why)


def _new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(12)}"


def _output(reply: Reply, status: str) -> Iterator[Json]:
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
        made = {"call_id": call.id, "name": call.name, "arguments": reading.arguments_text(call.arguments)}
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
