"""The parts of a request that both APIs share, checked and put into one form."""

import json
import re
from collections.abc import Iterator
from typing import Any

from cero.envs.endpoint.exchange import ModelCall, Refusal
from cero.records import Chat

Json = dict[str, Any]

DEEPEST = 100  # templates and copies recurse, and must not run out of stack
MOST_STOPS, LONGEST_STOP = 32, 256
SURROGATE_ESCAPE, SURROGATE = re.compile(r"\\u[dD][89a-fA-F]"), re.compile("[\ud800-\udfff]")
KIND_NAMES = {
    str: "a string",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "an object",
}
ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant"}
TEXT_PARTS = {"text": "text", "input_text": "text", "output_text": "text", "refusal": "refusal"}

CONSTRAINS = "constrains the reply, and training needs replies that the model has sampled freely"
_ASK_INSTEAD = f"{CONSTRAINS}. Leave it out, and ask for what you want in the prompt"
_NO_LOGPROBS = "asks for tokens or their log-probabilities, which this server does not give. Leave it out"
_CONSTRAINTS = (
    *("logit_bias", "allowed_token_ids", "bad_words", "logits_processors", "min_tokens", "ignore_eos"),
    *("guided_json", "guided_regex", "guided_choice", "guided_grammar", "structured_outputs"),
    *("structural_tag", "use_beam_search"),
)
_OTHERS = (
    *("audio", "web_search_options", "moderation", "background", "context_management", "chat_template"),
    *("continue_final_message", "echo", "documents", "truncate_prompt_tokens", "include_stop_str_in_output"),
)
# Refused unless they are empty, false or 0.
REFUSED = {
    **dict.fromkeys(_CONSTRAINTS, _ASK_INSTEAD),
    **dict.fromkeys(("logprobs", "top_logprobs", "prompt_logprobs", "return_token_ids"), _NO_LOGPROBS),
    **dict.fromkeys(_OTHERS, "is not supported by this server. Leave it out"),
    **dict.fromkeys(("functions", "function_call"), "is the older form of tools. Use tools and tool_choice"),
    "stop_token_ids": "is not supported by this server. Give stop strings instead",
    "conversation": "needs stored conversations, which this server has not. Use previous_response_id",
    "prompt": "names a stored prompt, and this server has none. Send its text",
}
# These would be taken as arguments of the tokenizer's apply_chat_template, or hide what it gives the template.
NOT_VARIABLES = {
    *("self", "conversation", "conversations", "messages", "tools", "documents", "chat_template", "tokenize"),
    *("add_generation_prompt", "continue_final_message", "padding", "truncation", "max_length"),
    *("return_tensors", "return_dict", "return_assistant_tokens_mask", "tokenizer_kwargs"),
}


def read_body(raw: bytes | bytearray) -> Json:
    try:
        body = _parsed(raw.decode())
    except ValueError as error:
        raise Refusal(f"The body cannot be read as JSON: {error}.", "invalid_json") from None
    if not isinstance(body, dict):
        raise Refusal("The body must be a JSON object.", "invalid_json")
    return body


def _parsed(text: str) -> Any:
    """A lone surrogate, which no tokenizer takes, becomes the replacement character."""
    too_deep = ValueError(f"it is nested more than {DEEPEST} levels deep")
    try:
        value = json.loads(text)
    except RecursionError:
        raise too_deep from None
    level = [value]
    for _ in range(DEEPEST + 1):
        if not (level := [each for each in level if isinstance(each, (dict, list))]):
            break
        level = [inner for each in level for inner in (each.values() if isinstance(each, dict) else each)]
    else:
        raise too_deep
    if SURROGATE_ESCAPE.search(text):
        return json.loads(SURROGATE.sub("\ufffd", json.dumps(value, ensure_ascii=False)))
    return value


def optional(holder: Json, name: str, kind: type, place: str = "") -> Any:
    """`place` is the holder's path in the body, with its closing dot."""
    return None if holder.get(name) is None else required(holder, name, kind, place)


def required(holder: Json, name: str, kind: type, place: str = "") -> Any:
    if type(value := holder.get(name)) is not kind:
        code = "missing_required_parameter" if value is None else "invalid_type"
        raise Refusal(f"{place}{name} must be {KIND_NAMES[kind]}.", code, place + name)
    return value


def objects(holder: Json, name: str, place: str = "") -> Iterator[tuple[Json, str]]:
    """Those of a list that may be absent, each with its place."""
    for index, each in enumerate(optional(holder, name, list, place) or ()):
        path = f"{place}{name}[{index}]"
        if not isinstance(each, dict):
            raise Refusal(f"{path} must be an object.", "invalid_type", path)
        yield each, f"{path}."


def unsupported(param: str, why: str) -> Refusal:
    return Refusal(f"{param} {why}.", "unsupported_parameter", param)


def invalid(param: str, why: str) -> Refusal:
    return Refusal(f"{param} {why}.", "invalid_value", param)


def text_of(holder: Json, name: str, place: str) -> str:
    """Several parts are joined by line breaks, as vLLM's server joins them."""
    if isinstance(holder.get(name), list):
        return "\n".join(_text_of_part(*each) for each in objects(holder, name, place))
    return optional(holder, name, str, place) or ""


def _text_of_part(part: Json, place: str) -> str:
    if (kind := required(part, "type", str, place)) not in TEXT_PARTS:
        raise unsupported(
            f"{place}type", f"is {kind!r:.50}, and this server reads only text. Send text alone"
        )
    return required(part, TEXT_PARTS[kind], str, place)


def role_of(message: Json, place: str) -> str:
    if (role := required(message, "role", str, place)) not in ROLES:
        raise invalid(f"{place}role", f"cannot be {role!r:.50}. Use {', '.join(ROLES)}, or a tool's result")
    return ROLES[role]


def tool_call(call_id: str, function: Json, place: str) -> Json:
    arguments = function.get("arguments")
    if not isinstance(arguments, dict):
        arguments = _arguments(optional(function, "arguments", str, place) or "")
    name = required(function, "name", str, place)
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def _arguments(text: str) -> Json | str:
    try:
        value = _parsed(text.strip() or "{}")
    except ValueError:
        return text
    return value if isinstance(value, dict) else text


def arguments_text(arguments: Json) -> str:
    """A lone surrogate stays an escape, or the client could not send the call back."""
    return json.dumps(arguments, ensure_ascii=False).encode(errors="backslashreplace").decode()


def tool_result(call_id: str, content: str) -> Chat:
    return {"role": "tool", "content": content, "tool_call_id": call_id}


def require_function(holder: Json, place: str) -> None:
    if (kind := holder.get("type", "function")) != "function":
        why = f"is {kind!r:.50}, and this server has only function tools. Offer the tool as a function"
        raise unsupported(f"{place}type", why)


def tool(function: Json, place: str) -> Json:
    if not required(function, "name", str, place):
        raise invalid(f"{place}name", "must not be empty")
    kinds = {"name": str, "description": str, "parameters": dict}
    kept = (name for name in function if name in kinds and function[name] is not None)
    return {
        "type": "function",
        "function": {name: required(function, name, kinds[name], place) for name in kept},
    }


def refuse_a_format(holder: Json, name: str, place: str = "") -> None:
    if (optional(holder, name, dict, place) or {}).get("type", "text") != "text":
        raise unsupported(place + name, _ASK_INSTEAD)


def model_call(body: Json, messages: list[Chat], tools: list[Json], limit: str, is_retry: bool) -> ModelCall:
    """`limit` names the field that bounds the reply's tokens."""
    for name in body:
        if name in REFUSED and body[name]:
            raise unsupported(name, REFUSED[name])
    if body.get("add_generation_prompt") is False:
        raise unsupported(
            "add_generation_prompt", "cannot be false, as each reply is a new turn. Leave it out"
        )
    if (choice := body.get("tool_choice")) not in (None, "auto", "none"):
        raise unsupported(
            "tool_choice", f'{CONSTRAINS}. Set tool_choice="auto" in the agent\'s model settings'
        )
    if (max_tokens := optional(body, limit, int)) is not None and max_tokens < 1:
        raise invalid(limit, "must be at least 1")
    variables = optional(body, "chat_template_kwargs", dict) or {}
    if taken := sorted(variables.keys() & NOT_VARIABLES):
        raise unsupported(f"chat_template_kwargs.{taken[0]}", "is the trainer's to set. Leave it out")
    return ModelCall(
        _with_results_named(messages),
        tuple(tools),
        max_tokens,
        _stops(body),
        choice != "none",
        variables,
        is_retry,
    )


def _with_results_named(messages: list[Chat]) -> list[Chat]:
    """An id that is used twice stands for its latest call."""
    names, named = dict[str, str](), []
    for message in messages:
        for call in message.get("tool_calls", ()):
            names[call["id"]] = call["function"]["name"]
        is_result = message["role"] == "tool"
        named.append(message | ({"name": names.get(message["tool_call_id"], "unknown")} if is_result else {}))
    return named


def _stops(body: Json) -> tuple[str, ...]:
    stops = [body["stop"]] if isinstance(body.get("stop"), str) else optional(body, "stop", list) or []
    if len(stops) > MOST_STOPS or not all(isinstance(s, str) and 0 < len(s) <= LONGEST_STOP for s in stops):
        raise invalid("stop", f"must be at most {MOST_STOPS} strings, each of 1 to {LONGEST_STOP} characters")
    return tuple(stops)
