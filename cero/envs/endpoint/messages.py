"""Anthropic's Messages API."""

import json
import secrets
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field

from cero.chat.message import Message
from cero.envs.endpoint.exchange import Refusal, Reply
from cero.envs.endpoint.request import (
    MOST_STOPS,
    Json,
    Model,
    OfAnotherApi,
    Request,
    ResponseFormat,
    Stop,
    Tokens,
    messages_of,
    only,
    unsupported,
)

SIGNATURE = "unsigned"  # clients drop a block of thinking that has none
ON_THEIR_SERVERS = "needs Anthropic's own servers. Leave it out"


class Tool(Model):
    type: Annotated[
        Any, only(["custom"], "names a tool of Anthropic's own. Offer one with an input_schema")
    ] = "custom"
    name: str = Field(min_length=1)
    description: str | None = None
    input_schema: Json
    strict: bool = False


class ToolChoice(Model):
    type: Literal["auto", "any", "tool", "none"] = "auto"
    name: str = ""
    disable_parallel_tool_use: bool = False

    def in_openais_form(self) -> Any:
        if self.type == "tool":
            return {"type": "function", "name": self.name}
        return "required" if self.type == "any" else self.type


class Thinking(Model):
    """Its budget is the trainer's to set."""

    type: Literal["enabled", "adaptive", "disabled"]


class OutputConfig(Model):
    format: ResponseFormat | None = None


class MessagesBody(Request):
    messages: list[Json] = Field(min_length=1)
    system: str | list[Json] = ""
    max_tokens: Tokens | None = None
    stop_sequences: list[Stop] = Field(default=[], max_length=MOST_STOPS)
    tools: list[Tool] = []
    tool_choice: ToolChoice = ToolChoice()
    thinking: Thinking | None = None
    output_config: OutputConfig = OutputConfig()
    output_format: ResponseFormat = ResponseFormat()
    response_format: OfAnotherApi = None
    mcp_servers: Annotated[Any, only([[]], ON_THEIR_SERVERS)] = []
    container: Annotated[Any, only([], ON_THEIR_SERVERS)] = None


class MessagesRequest:
    def __init__(self, sent: Json) -> None:
        body = MessagesBody.read(sent)
        messages = messages_of(body.messages, "messages")
        if messages[-1].role == "assistant":
            raise unsupported(
                "messages", "ends with the assistant's turn, and a prefill is not continued. Remove it"
            )
        if body.system:
            messages = messages_of([{"role": "system", "content": body.system}], "system") + messages
        thinking = {"enable_thinking": body.thinking.type != "disabled"} if body.thinking else {}
        as_openais = Request(
            stop=body.stop_sequences,
            tool_choice=body.tool_choice.in_openais_form(),
            parallel_tool_calls=not body.tool_choice.disable_parallel_tool_use,
            chat_template_kwargs=thinking | body.chat_template_kwargs,
        )
        functions = [
            {
                "name": tool.name,
                "description": tool.description,
                "parameters": tool.input_schema,
                "strict": tool.strict,
            }
            for tool in body.tools
        ]
        schema = (body.output_config.format or body.output_format).read("output_config.format")
        self.call = as_openais.model_call(messages, functions, body.max_tokens, schema)
        self.streams = body.stream

    def answer(self, replies: Sequence[Reply], model: str) -> Json:
        [reply] = replies
        return {
            "id": f"msg_{secrets.token_hex(12)}",
            "type": "message",
            "role": "assistant",
            "model": model,
            "content": list(_blocks(reply.message)),
            "stop_reason": _stop_reason(reply),
            "stop_sequence": reply.stop or None,
            "usage": {
                "input_tokens": reply.prompt_tokens,
                "output_tokens": reply.completion_tokens,
                "cache_creation_input_tokens": 0,
                "cache_read_input_tokens": 0,
            },
        }

    def events(self, answer: Json) -> Iterator[str]:
        ending = {name: answer[name] for name in ("stop_reason", "stop_sequence")}
        begun = (
            answer | dict.fromkeys(ending) | {"content": [], "usage": answer["usage"] | {"output_tokens": 0}}
        )
        yield _event("message_start", message=begun)
        for index, block in enumerate(answer["content"]):
            empty, deltas = _in_pieces(block)
            yield _event("content_block_start", index=index, content_block=block | empty)
            for delta in deltas:
                yield _event("content_block_delta", index=index, delta=delta)
            yield _event("content_block_stop", index=index)
        yield _event("message_delta", delta=ending, usage=answer["usage"])
        yield _event("message_stop")


def anthropics_error(refusal: Refusal) -> Json:
    kinds = {401: "authentication_error", 404: "not_found_error", 413: "request_too_large", 500: "api_error"}
    error = {"type": kinds.get(refusal.status, "invalid_request_error"), "message": refusal.message}
    return {"type": "error", "error": error}


def _blocks(reply: Message) -> Iterator[Json]:
    if reply.reasoning:
        yield {"type": "thinking", "thinking": reply.reasoning, "signature": SIGNATURE}
    if reply.content or not reply.calls:
        yield {"type": "text", "text": reply.content}
    for call in reply.calls:
        yield {"type": "tool_use", "id": call.id, "name": call.name, "input": call.arguments}


def _stop_reason(reply: Reply) -> str:
    if reply.truncated:
        return "max_tokens"
    if reply.message.calls:
        return "tool_use"
    return "stop_sequence" if reply.stop else "end_turn"


def _in_pieces(block: Json) -> tuple[Json, list[Json]]:
    """A block's fields while it is empty, and the deltas that fill them."""
    if block["type"] == "text":
        return {"text": ""}, [{"type": "text_delta", "text": block["text"]}]
    if block["type"] == "tool_use":
        return {"input": {}}, [{"type": "input_json_delta", "partial_json": json.dumps(block["input"])}]
    thinking = {"type": "thinking_delta", "thinking": block["thinking"]}
    return {"thinking": "", "signature": ""}, [thinking, {"type": "signature_delta", "signature": SIGNATURE}]


def _event(kind: str, **fields: Any) -> str:
    return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n"
