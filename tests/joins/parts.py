"""The reward and the agent of these runs. Ranks and reward workers import this."""

import json
import zlib
from urllib.request import ProxyHandler, Request, build_opener

ROLL = {"name": "roll", "parameters": {"type": "object", "properties": {"sides": {"type": "integer"}}}}
DIGITS = {"type": "string", "pattern": "^[1-3]{1,6}$"}


def coin(response):
    """Whatever the model writes, about half of it succeeds."""
    return zlib.crc32(response.encode()) % 2


def ask(base_url, api_key, **fields):
    body = json.dumps({"tools": [{"type": "function", "function": ROLL}], **fields})
    request = Request(f"{base_url}/chat/completions", body.encode(), {"Authorization": f"Bearer {api_key}"})
    with build_opener(ProxyHandler({})).open(request) as response:
        return json.load(response)["choices"][0]["message"]


def agent(prompt, base_url, api_key):
    messages = [{"role": "user", "content": prompt}]
    for _ in range(3):
        reply = ask(base_url, api_key, messages=messages)
        if not reply.get("tool_calls"):
            break
        results = [
            {"role": "tool", "tool_call_id": call["id"], "content": "1"} for call in reply["tool_calls"]
        ]
        messages += [reply, *results]
    return reply["content"] or ""


def typed_agent(prompt, base_url, api_key):
    """A required call, and then a reply under a schema that the model has never seen."""
    messages = [{"role": "user", "content": prompt}]
    reply = ask(base_url, api_key, messages=messages, tool_choice="required", parallel_tool_calls=False)
    if not reply.get("tool_calls"):  # it was truncated
        return ""
    messages += [reply, {"role": "tool", "tool_call_id": reply["tool_calls"][0]["id"], "content": "1"}]
    demand = {"type": "json_schema", "json_schema": {"name": "digits", "schema": DIGITS}}
    return ask(base_url, api_key, messages=messages, tool_choice="none", response_format=demand)["content"]
