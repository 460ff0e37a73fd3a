"""The `tools` case's loop, as an agent on the plain `openai` client."""

from typing import Any

from openai import AsyncOpenAI, DefaultAsyncHttpxClient
from transformers.utils import get_json_schema

from benchmarks.speed.cases import TURN_TOKENS, TURNS
from benchmarks.speed.lookups import look

TOOLS: list[Any] = [get_json_schema(look)]
# Shared by all episodes, since making one reads the system's certificates.
CONNECTIONS = DefaultAsyncHttpxClient()


async def solve(base_url: str, api_key: str, model: str, messages: list[Any]) -> None:
    client = AsyncOpenAI(base_url=base_url, api_key=api_key, http_client=CONNECTIONS)
    for turn in range(1, TURNS + 1):
        made = await client.chat.completions.create(
            model=model, messages=messages, tools=TOOLS, max_tokens=TURN_TOKENS
        )
        messages.append(reply := made.choices[0].message)
        if turn < TURNS:
            for call in reply.tool_calls or ():
                messages.append({"role": "tool", "tool_call_id": call.id, "content": await look()})
