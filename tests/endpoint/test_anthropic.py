"""The Messages API, through Anthropic's own client."""

import anthropic
import openai
import pytest

from cero.chat.message import Message
from cero.envs.endpoint.exchange import Refusal
from tests.endpoint.scripted import reply

ASKED = {"model": "any", "max_tokens": 50, "messages": [{"role": "user", "content": "Sum?"}]}
ADD = {"name": "add", "description": "Adds.", "input_schema": {"type": "object"}}


def create(client, streams, **fields):
    if not streams:
        return client.messages.create(**ASKED | fields)
    with client.messages.stream(**ASKED | fields) as stream:
        return stream.get_final_message()


@pytest.mark.parametrize("streams", [False, True])
def test_a_tool_loop_with_thinking_sends_each_reply_back_as_it_was(admit, anthropic_client, streams):
    script = [
        reply("Both.", ("c1", "add", {"a": 1}), ("c2", "add", {"a": 2}), reasoning="Hm."),
        reply("Three."),
    ]
    listener, client = admit(*script)
    client = anthropic_client(client)
    system = [{"type": "text", "text": "Be brief.", "cache_control": {"type": "ephemeral"}}]
    first = create(client, streams, tools=[ADD], system=system, thinking={"type": "adaptive"})
    assert [block.type for block in first.content] == ["thinking", "text", "tool_use", "tool_use"]
    assert (first.stop_reason, first.usage.input_tokens, first.usage.output_tokens) == ("tool_use", 11, 7)
    results = [{"type": "tool_result", "tool_use_id": name, "content": "1"} for name in ("c1", "c2")]
    history = [
        *ASKED["messages"],
        {"role": "assistant", "content": first.content},
        {"role": "user", "content": results},
    ]
    assert create(client, streams, tools=[ADD], messages=history).stop_reason == "end_turn"
    assert listener.calls[0].messages[0] == Message("system", "Be brief.")
    assert listener.calls[0].template_variables == {"enable_thinking": True}
    assert listener.calls[1].messages[1:] == [
        script[0].message,
        *(Message("tool", "1", call_id=c, name="add") for c in ("c1", "c2")),
    ]


def test_token_counts_limits_and_the_base_url_that_a_function_gets(admit, anthropic_client, endpoint):
    listener, client = admit(reply("Thr", cut_off=True))
    client = anthropic_client(client).with_options(base_url=endpoint.base_url)
    assert client.messages.count_tokens(model="any", messages=ASKED["messages"]).input_tokens == 11
    assert create(client, False, stop_sequences=["."]).stop_reason == "max_tokens"
    assert (listener.calls[1].max_tokens, listener.calls[1].stop) == (50, (".",))


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"tools": [{"type": "bash_20250124", "name": "bash"}]}, r"tools\[0\].type"),
        ({"messages": [*ASKED["messages"], {"role": "assistant", "content": "{"}]}, "prefill"),
        ({"messages": [{"role": "user", "content": [{"type": "document"}]}]}, r"messages\[0\].content\[0\]"),
    ],
)
def test_errors_have_anthropics_shape(admit, anthropic_client, fields, named):
    client = anthropic_client(admit()[1])
    with pytest.raises(anthropic.BadRequestError, match=named) as refused:
        create(client, False, **fields)
    assert refused.value.body["error"]["type"] == "invalid_request_error"
    with pytest.raises(anthropic.AuthenticationError):
        create(client.with_options(api_key="another"), False)


@pytest.mark.parametrize("path", ["chat/completions", "responses", "messages"])
def test_a_stream_is_kept_alive_until_its_reply_comes(admit, endpoint, _connections, monkeypatch, path):
    monkeypatch.setattr("cero.envs.endpoint.server.KEEP_ALIVE_SECONDS", 0.01)
    listener, client = admit()
    asked = {"model": ASKED["model"], "input": "Sum?"} if path == "responses" else ASKED
    body, key = asked | {"stream": True}, {"x-api-key": client.api_key}
    with _connections.stream("POST", f"{endpoint.base_url}/{path}", json=body, headers=key) as response:
        lines = filter(None, response.iter_lines())
        assert [next(lines) for _ in range(3)] == [": keep-alive"] * 3
        listener.waiting().set_result([reply("At last.")])
        assert "At last." in "".join(lines)


def test_a_refusal_that_comes_late_is_an_error_in_the_stream(admit, anthropic_client, monkeypatch):
    monkeypatch.setattr("cero.envs.endpoint.server.KEEP_ALIVE_SECONDS", 0.01)
    listener, client = admit()
    streams = {
        openai.APIError: client.chat.completions.create(**ASKED, stream=True),
        anthropic.APIError: anthropic_client(client).messages.create(**ASKED, stream=True),
    }
    for error, stream in streams.items():
        listener.waiting().set_exception(Refusal("Too long."))
        with pytest.raises(error, match="Too long"):
            list(stream)
    assert len(listener.refusals) == 2
