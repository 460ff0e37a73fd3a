"""Each API's way of constraining a reply comes down to the same call."""

import openai
import pytest

from cero.chat.constraints import FREE, Constraint
from tests.endpoint.scripted import reply

SCHEMA = {"type": "object", "properties": {"ok": {"type": "boolean"}}}
ASKED = [{"role": "user", "content": "Well?"}]
FLAT = [{"type": "function", "name": name, "parameters": SCHEMA} for name in "ab"]
NESTED = [{"type": "function", "function": {"name": name, "parameters": SCHEMA}} for name in "ab"]
BLOCKS = [{"name": name, "input_schema": SCHEMA} for name in "ab"]
FORMAT = {"type": "json_schema", "name": "verdict", "schema": SCHEMA}
STRICT = {"strict": True}
ALLOWED = {"mode": "auto", "tools": [{"type": "function", "function": {"name": "a"}}]}


@pytest.mark.parametrize(
    ("chat", "responses", "messages", "constraint"),
    [
        ({"tools": NESTED}, {"tools": FLAT}, {"tools": BLOCKS}, FREE),
        (
            {"response_format": {"type": "json_schema", "json_schema": FORMAT}},
            {"text": {"format": FORMAT}},
            {"output_config": {"format": {"type": "json_schema", "schema": SCHEMA}}},
            Constraint(SCHEMA),
        ),
        (
            {"response_format": {"type": "json_object"}},
            {"text": {"format": {"type": "json_object"}}},
            None,
            Constraint({"type": "object"}),
        ),
        (
            {"tools": NESTED, "tool_choice": "required", "parallel_tool_calls": False},
            {"tools": FLAT, "tool_choice": "required", "parallel_tool_calls": False},
            {"tools": BLOCKS, "tool_choice": {"type": "any", "disable_parallel_tool_use": True}},
            Constraint(must_call=True, one_call=True),
        ),
        (
            {"tools": NESTED, "tool_choice": {"type": "function", "function": {"name": "b"}}},
            {"tools": FLAT, "tool_choice": {"type": "function", "name": "b"}},
            {"tools": BLOCKS, "tool_choice": {"type": "tool", "name": "b"}},
            Constraint(must_call=True, only=("b",)),
        ),
        (
            {"tools": [{"type": "function", "function": NESTED[0]["function"] | STRICT}]},
            {"tools": [FLAT[0] | STRICT]},
            {"tools": [BLOCKS[0] | STRICT]},
            Constraint(strict=("a",)),
        ),
        (
            {"tools": NESTED, "tool_choice": {"type": "allowed_tools", "allowed_tools": ALLOWED}},
            {"tools": FLAT, "tool_choice": {"type": "allowed_tools", "mode": "auto", "tools": FLAT[:1]}},
            None,
            Constraint(only=("a",)),
        ),
    ],
)
def test_the_apis_agree(admit, anthropic_client, chat, responses, messages, constraint):
    listener, client = admit(*[reply("{}")] * 3)
    client.chat.completions.create(model="any", messages=ASKED, **chat)
    client.responses.create(model="any", input=ASKED, **responses)
    if messages:
        anthropic_client(client).messages.create(model="any", messages=ASKED, max_tokens=9, **messages)
    assert all(
        (call.constraint, call.tools) == (constraint, listener.calls[0].tools) for call in listener.calls
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"tool_choice": "required"},
        {"tools": NESTED, "tool_choice": {"type": "function", "function": {"name": "c"}}},
        {"tools": NESTED, "tool_choice": {"type": "web_search"}},
        {"response_format": {"type": "json_schema", "json_schema": {"name": "empty"}}},
        {"response_format": {"type": "grammar"}},
    ],
)
def test_a_demand_that_cannot_be_met_is_refused(admit, fields):
    with pytest.raises(openai.BadRequestError, match=list(fields)[-1]):
        admit()[1].chat.completions.create(model="any", messages=ASKED, extra_body=fields)


def test_replies_have_the_fields_that_the_specs_require(admit):
    _, client = admit(*[reply("Yes.", reasoning="Hm.")] * 2)
    made = client.chat.completions.with_raw_response.create(model="any", messages=ASKED).http_response.json()
    assert made["choices"][0]["message"]["refusal"] is None
    assert made["usage"]["completion_tokens_details"]["reasoning_tokens"] == 3
    response = client.responses.create(model="any", input=ASKED, metadata={"run": "7"}, temperature=0)
    assert (response.metadata, response.temperature, response.top_p) == ({"run": "7"}, 0.7, 1)
    assert response.usage.output_tokens_details.reasoning_tokens == 3
