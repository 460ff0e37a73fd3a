"""The chat completions API."""

import json
import secrets
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from cero.envs.endpoint.exchange import Reply
from cero.envs.endpoint.request import (
    Function,
    Json,
    Model,
    Request,
    ResponseFormat,
    Tokens,
    ToolType,
    arguments_text,
    messages_of,
    only,
)

MOST_CHOICES = 128


class Tool(Model):
    type: ToolType = "function"
    function: Function


class StreamOptions(Model):
    include_usage: bool = False


class ChatBody(Request):
    messages: list[Json] = Field(min_length=1)
    tools: list[Tool] = []
    n: int = Field(default=1, ge=1, le=MOST_CHOICES)
    max_tokens: Tokens | None = None
    max_completion_tokens: Tokens | None = None
    response_format: ResponseFormat = ResponseFormat()
    modalities: Annotated[list[str], only([[], ["text"]], "can only be text. Leave it out")] = []
    stream_options: StreamOptions = StreamOptions()


class ChatRequest:
    def __init__(self, sent: Json) -> None:
        body = ChatBody.read(sent)
        functions = [tool["function"] for tool in sent.get("tools") or ()]
        max_tokens = body.max_completion_tokens or body.max_tokens
        schema = body.response_format.read("response_format")
        call = body.model_call(messages_of(body.messages, "messages"), functions, max_tokens, schema)
        self.call = replace(call, choices=body.n)
        self.streams, self._streams_usage = body.stream, body.stream_options.include_usage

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
                "completion_tokens_details": {
                    "reasoning_tokens": sum(reply.reasoning_tokens for reply in replies)
                },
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


def _choice(index: int, reply: Reply) -> Json:
    said = reply.message
    message: Json = {
        "role": "assistant",
        "content": said.content or (None if said.calls else ""),
        "refusal": None,
    }
    if said.reasoning:
        message["reasoning"] = said.reasoning  # vLLM's name for it
    if said.calls:
        calls = (call._replace(arguments=arguments_text(call.arguments)) for call in said.calls)
        message["tool_calls"] = [call.as_dict() for call in calls]
    reason = "tool_calls" if said.calls else "stop"
    return {
        "index": index,
        "message": message,
        "finish_reason": "length" if reply.truncated else reason,
        "logprobs": None,
    }


def _deltas(message: Json) -> Iterator[Json]:
    yield {"role": "assistant", "content": None if message["content"] is None else ""}
    yield from ({name: message[name]} for name in ("reasoning", "content") if message.get(name))
    for index, call in enumerate(message.get("tool_calls", ())):
        yield {"tool_calls": [{"index": index} | call]}
