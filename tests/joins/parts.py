"""The reward and the agent of these runs. Ranks and reward workers import this."""

import json
import zlib
from urllib.request import ProxyHandler, Request, build_opener

ROLL = {"name": "roll", "parameters": {"type": "object", "properties": {"sides": {"type": "integer"}}}}


def coin(response):
    """Whatever the model writes, about half of it succeeds."""
    return zlib.crc32(response.encode()) % 2


def agent(prompt, base_url, api_key):
    messages = [{"role": "user", "content": prompt}]
    for _ in range(3):
        body = json.dumps({"messages": messages, "tools": [{"type": "function", "function": ROLL}]})
        request = Request(
            f"{base_url}/chat/completions", body.encode(), {"Authorization": f"Bearer {api_key}"}
        )
        with build_opener(ProxyHandler({})).open(request) as response:
            reply = json.load(response)["choices"][0]["message"]
        if not reply.get("tool_calls"):
            break
        results = [
            {"role": "tool", "tool_call_id": call["id"], "content": "1"} for call in reply["tool_calls"]
        ]
        messages += [reply, *results]
    return reply["content"] or ""
