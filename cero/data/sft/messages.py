"""Messages and tools in the shapes that people have, brought into the one that chat templates take."""

import json
import re
from typing import Any

from cero.chat.probe import CALL_ID
from cero.data.cells import unpacked
from cero.data.sft.example import UnusableError
from cero.data.table import cell_text, fold
from cero.records import Chat

ROLES = {
    **dict.fromkeys(["system", "developer"], "system"),
    **dict.fromkeys(["user", "human"], "user"),
    **dict.fromkeys(["assistant", "gpt", "chatgpt", "model", "bot", "function_call"], "assistant"),
    **dict.fromkeys(["tool", "observation", "function", "function_response", "ipython"], "tool"),
}
THINKING_KEYS = ("reasoning_content", "thinking", "reasoning")
TEXT_PARTS = ("text", "input_text", "output_text")
IMAGE_PARTS = ("image", "image_url", "input_image")
NOT_TEXT = "there is an image or another part that is not text, and only text is trained on"
BAD_CALL = "a tool call lacks a name, or its arguments are no JSON object. Mend the call"
THINKING_BEFORE_A_CALL = re.compile(r"\s*<think>.*?</think>\s*", re.DOTALL)


def read_messages(turns: Any) -> list[Chat]:
    """An assistant's turn has `tool_calls` and `reasoning_content` where it has any, and `weight` if that is 0."""
    messages: list[Chat] = []
    calls: list[Chat] = []  # of the latest turn
    results: list[Chat] = []
    for turn in map(decoded, turns):
        turn = {fold(str(key)): value for key, value in turn.items()} if isinstance(turn, dict) else {}
        if not (stated := turn.get("role") or turn.get("from")):
            raise UnusableError("a message has no `role`. Give each a `role` and a `content`")
        if (role := ROLES.get(stated := str(stated).strip().lower())) is None:
            raise UnusableError(f"the role {stated!r:.30} is not system, user, assistant or tool. Rename it")
        content = turn["value"] if turn.get("content") is None and "value" in turn else turn.get("content")
        if role == "tool":
            results.append(turn | {"content": content})
            continue
        messages += _results(results, calls)
        results = []
        if role != "assistant":
            messages.append({"role": role, "content": _text(content)})
            continue
        said = _said(turn | (_sharegpt_call(content) if stated == "function_call" else {"content": content}))
        if said.get("tool_calls") and not said["content"] and messages and messages[-1]["role"] == role:
            # One turn's words and calls, as messages of their own.
            said["tool_calls"] = messages[-1].get("tool_calls", []) + said["tool_calls"]
            said |= {key: value for key, value in messages.pop().items() if key != "tool_calls"}
        calls = said.get("tool_calls", [])
        messages.append(said | ({"tool_calls": [call | {"id": CALL_ID} for call in calls]} if calls else {}))
    return messages + _results(results, calls)


def read_tools(cell: Any) -> list[dict[str, Any]]:
    """Each function's schema, without OpenAI's wrapping."""
    tools = decoded(cell) or []
    found = [decoded(tool) for tool in (tools if isinstance(tools, list) else [tools])]
    schemas = [tool.get("function", tool) if isinstance(tool, dict) else None for tool in found]
    if not all(isinstance(schema, dict) and isinstance(schema.get("name"), str) for schema in schemas):
        raise UnusableError("`tools` is no list of JSON schemas that each have a `name`. Mend or remove it")
    return list(filter(None, schemas))


def _said(turn: Chat) -> Chat:
    content, thoughts = turn["content"], [turn.get(key) for key in THINKING_KEYS]
    if isinstance(content, list):
        thinks = [part for part in content if isinstance(part, dict) and part.get("type") == "thinking"]
        thoughts.append("\n".join(_text(part.get("thinking") or part.get("text")) for part in thinks))
        content = [part for part in content if part not in thinks]
    calls = decoded(turn.get("tool_calls") or turn.get("function_call")) or []
    if_any = {
        "reasoning_content": _text(next(filter(None, thoughts), "")).strip(),
        "tool_calls": [_call(call) for call in (calls if isinstance(calls, list) else [calls])],
    }
    untrained = {"weight": 0} if turn.get("weight") == 0 else {}
    return (
        {"role": "assistant", "content": _text(content)} | untrained | {k: v for k, v in if_any.items() if v}
    )


def _sharegpt_call(value: Any) -> Chat:
    thinking = THINKING_BEFORE_A_CALL.match(value) if isinstance(value, str) else None
    return {
        "content": thinking[0] if thinking else "",
        "tool_calls": value[thinking.end() :] if thinking else value,
    }


def _call(call: Any) -> Chat:
    function = decoded(call.get("function") or call) if isinstance(call := decoded(call), dict) else None
    if not isinstance(function, dict):
        raise UnusableError(BAD_CALL)
    name, arguments = function.get("name"), decoded(function.get("arguments", function.get("parameters")))
    if not (name and isinstance(name, str) and isinstance(arguments := arguments or {}, dict)):
        raise UnusableError(BAD_CALL)
    return {"type": "function", "id": call.get("id"), "function": {"name": name, "arguments": arguments}}


def _results(results: list[Chat], calls: list[Chat]) -> list[Chat]:
    """In the order of their calls, which is all that tells a model whose each is."""
    ids, names = [call["id"] for call in calls], [call["function"]["name"] for call in calls]
    if all(result.get("tool_call_id") in filter(None, ids) for result in results):
        results = sorted(results, key=lambda result: ids.index(result["tool_call_id"]))
        names = [names[ids.index(result["tool_call_id"])] for result in results]
    return [
        {
            "role": "tool",
            "name": str(result.get("name") or (names[place:] or ["unknown"])[0]),
            "content": _result_text(result["content"]),
        }
        for place, result in enumerate(results)
    ]


def _result_text(value: Any) -> str:
    parts = [part.get("type") for part in value if isinstance(part, dict)] if isinstance(value, list) else []
    if isinstance(value, dict | list) and not any(kind in (*TEXT_PARTS, *IMAGE_PARTS) for kind in parts):
        return json.dumps(value, ensure_ascii=False, default=str)
    return _text(value)


def _text(content: Any) -> str:
    if isinstance(content, list):
        return "\n".join(map(_text, content))
    if isinstance(content, dict) and content.get("type") in TEXT_PARTS:
        content = content.get("text")
    if (text := cell_text(content)) is None:
        raise UnusableError(NOT_TEXT)
    return text


def decoded(value: Any) -> Any:
    """JSON goes first, since `unpacked` would take the `\\t` of "\\text" for LaTeX."""
    if not isinstance(value, str):
        return value
    try:
        return json.loads(value)
    except (ValueError, RecursionError):
        return unpacked(value.strip())
