"""Both APIs, through OpenAI's own client."""

import json

import openai
import pytest
from openai.types.chat import ChatCompletion, ChatCompletionChunk
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import TypeAdapter

from cero.chat.message import Message
from cero.envs.endpoint.exchange import ModelCall
from tests.endpoint.scripted import reply

HI = [{"role": "user", "content": "Hi"}]
SAID_HI = Message("user", "Hi")
ADD = {
    "parameters": {"type": "object", "properties": {"b": {}, "a": {}}},
    "name": "add",
    "description": "Adds.",
}
REPLIES = [
    reply("Four.\n\ndata: é\u2028"),
    reply(""),
    reply("", ("c1", "add", {"b": 1, "a": "  é\n"}), ("c2", "now", {})),
    reply("Let me see.", ("c1", "add", {"a": [1.5, None]}), reasoning="A sum."),
    reply("", reasoning="Well, I", cut_off=True),
]
EVENT = TypeAdapter(ResponseStreamEvent)


def chat(client, messages=HI, **named):
    return client.chat.completions.create(model="any", messages=messages, **named)


def respond(client, input="Hi", **named):
    return client.responses.create(model="any", input=input, **named)


def data_of(raw):
    assert raw.headers["content-type"].startswith("text/event-stream")
    lines = raw.http_response.read().decode().split("\n")
    return [line.removeprefix("data: ") for line in lines if line.startswith("data: ")]


@pytest.mark.parametrize("given", REPLIES)
def test_a_completion_that_is_sent_back_is_the_reply(admit, given):
    listener, client = admit(*[given] * 5)
    whole = ChatCompletion.model_validate_json(chat(client.with_raw_response).text, strict=True)
    with client.chat.completions.stream(
        model="any", messages=HI, stream_options={"include_usage": True}
    ) as stream:
        streamed = stream.until_done().current_completion_snapshot
    for completion in (whole, streamed):
        [choice] = completion.choices
        assert choice.finish_reason == (
            "length" if given.truncated else "tool_calls" if given.message.calls else "stop"
        )
        assert (completion.model, completion.usage.prompt_tokens, completion.usage.total_tokens) == (
            "org/tiny",
            11,
            18,
        )
        chat(client, [*HI, choice.message])
        assert listener.calls[-1].messages == [SAID_HI, given.message]
    *chunks, last = data_of(chat(client.with_raw_response, stream=True))
    assert last == "[DONE]"
    assert all(ChatCompletionChunk.model_validate_json(chunk, strict=True).choices for chunk in chunks)


@pytest.mark.parametrize("given", REPLIES)
def test_a_response_that_is_sent_back_or_referred_to_is_the_reply(admit, given):
    listener, client = admit(*[given] * 9)
    tools = [{"type": "function", **ADD}]
    whole = Response.model_validate_json(respond(client.with_raw_response, tools=tools).text, strict=True)
    with client.responses.stream(model="any", input="Hi") as stream:
        events = list(stream)
    assert (
        "".join(each.delta for each in events if each.type == "response.output_text.delta")
        == given.message.content
    )
    for response in (whole, events[-1].response):
        assert response.status == ("incomplete" if given.truncated else "completed")
        assert bool(response.incomplete_details) == given.truncated
        assert (response.output_text, response.usage.output_tokens) == (given.message.content, 7)
        respond(client, [*HI, *response.output, *HI])
        respond(client, [*HI, *({"type": "item_reference", "id": item.id} for item in response.output), *HI])
        respond(client, previous_response_id=response.id)
        assert [call.messages for call in listener.calls[-3:]] == [[SAID_HI, given.message, SAID_HI]] * 3
    data = data_of(respond(client.with_raw_response, stream=True))
    assert [EVENT.validate_json(each, strict=True).sequence_number for each in data] == [*range(len(events))]


def test_a_conversation_is_the_same_call_through_either_api(admit):
    listener, client = admit(reply(), reply())
    arguments = {"c1": '{ "a" :1 }', "c2": "", "c3": "[1]", "c4": '{"a": '}
    shared = {"tool_choice": "none", "temperature": 0, "parallel_tool_calls": False}
    extra = {"chat_template_kwargs": {"enable_thinking": False}, "stop": "END", "logit_bias": {}, "seed": 3}
    calls = [
        {"id": id, "type": "function", "function": {"name": f"f{id}", "arguments": text}}
        for id, text in arguments.items()
    ]
    messages = [
        {"role": "developer", "content": "Be brief."},
        {"role": "user", "name": "Ann", "content": [{"type": "text", "text": text} for text in "ab"]},
        {"role": "assistant", "content": None, "reasoning_content": "Hm.", "tool_calls": calls},
        {"role": "tool", "tool_call_id": "c2", "content": [{"type": "text", "text": "2"}]},
        {"role": "tool", "tool_call_id": "c9", "content": "9"},
        {"role": "assistant", "content": "One."},
        {"role": "assistant", "content": "Two."},
    ]
    tools = [{"type": "function", "function": ADD | {"strict": True}}]
    chat(client, messages, tools=tools, max_tokens=9, max_completion_tokens=5, extra_body=extra, **shared)
    items = [
        {"role": "user", "name": "Ann", "content": [{"type": "input_text", "text": text} for text in "ab"]},
        {"type": "reasoning", "id": "r", "summary": [{"type": "summary_text", "text": "Hm."}]},
        *({"type": "function_call", "call_id": call["id"], **call["function"]} for call in calls),
        {"type": "function_call_output", "call_id": "c2", "output": [{"type": "input_text", "text": "2"}]},
        {"type": "function_call_output", "call_id": "c9", "output": "9"},
        {"type": "reasoning", "id": "r", "summary": [], "encrypted_content": "x"},
        *messages[-2:],
    ]
    tools = [{"type": "function", "strict": True, **ADD}]
    respond(
        client, items, instructions="Be brief.", tools=tools, max_output_tokens=5, extra_body=extra, **shared
    )
    read = [("c1", "fc1", {"a": 1}), ("c2", "fc2", {}), ("c3", "fc3", "[1]"), ("c4", "fc4", '{"a": ')]
    canonical = [
        Message("system", "Be brief."),
        Message("user", "a\nb", name="Ann"),
        reply("", *read, reasoning="Hm.").message,
        Message("tool", "2", call_id="c2", name="fc2"),
        Message("tool", "9", call_id="c9", name="unknown"),
        Message("assistant", "One."),
        Message("assistant", "Two."),
    ]
    offered = (ADD,)
    assert (
        listener.calls == [ModelCall(canonical, offered, 5, ("END",), False, {"enable_thinking": False})] * 2
    )
    assert {json.dumps(call.tools) for call in listener.calls} == {json.dumps(offered)}


def test_stored_responses_branch_drop_their_instructions_and_belong_to_one_key(admit):
    first = reply("", ("c1", "add", {}))
    listener, client = admit(first, *[reply("Done.")] * 3)
    previous = respond(client, instructions="Old.").id
    for output in "12":
        result = {"type": "function_call_output", "call_id": "c1", "output": output}
        respond(client, [result], previous_response_id=previous)
        told = Message("tool", output, call_id="c1", name="add")
        assert listener.calls[-1].messages == [SAID_HI, first.message, told]
    for asker, unknown in ((admit()[1], previous), (client, respond(client, store=False).id)):
        with pytest.raises(openai.BadRequestError, match="previous_response_id was not found"):
            respond(asker, previous_response_id=unknown)


def test_several_choices_are_one_call(admit):
    listener, client = admit(*[reply("a"), reply("b", cut_off=True)] * 2)
    with client.chat.completions.stream(model="any", messages=HI, n=2) as stream:
        streamed = stream.until_done().current_completion_snapshot
    for completion in (streamed, whole := chat(client, n=2)):
        assert [(c.message.content, c.finish_reason) for c in completion.choices] == [
            ("a", "stop"),
            ("b", "length"),
        ]
    assert (len(listener.calls), whole.usage.prompt_tokens, whole.usage.completion_tokens) == (2, 11, 14)


def test_models(admit):
    _, client = admit()
    assert [model.id for model in client.models.list()] == ["org/tiny"]
    assert [client.models.retrieve(name).id for name in ("org/tiny", "gpt-4o")] == ["org/tiny", "gpt-4o"]


def test_a_call_with_a_lone_surrogate_can_be_sent_back(admit):
    listener, client = admit(reply("", ("c1", "f", {"a": "\ud800"})), reply())
    chat(client, [*HI, chat(client).choices[0].message])
    assert listener.calls[-1].messages[-1] == reply("", ("c1", "f", {"a": "\ud800"})).message


@pytest.mark.parametrize(
    ("ask", "fields", "param"),
    [
        (chat, {"structured_outputs": {"regex": "a"}}, "structured_outputs"),
        (chat, {"logit_bias": {"1": 5}}, "logit_bias"),
        (chat, {"logprobs": True}, "logprobs"),
        (respond, {"include": ["message.output_text.logprobs"]}, "include"),
        (
            chat,
            {"messages": [{"role": "user", "content": [{"type": "input_audio"}]}]},
            "messages[0].content[0].type",
        ),
        (
            respond,
            {"input": [{"role": "user", "content": [{"type": "input_file"}]}]},
            "input[0].content[0].type",
        ),
        (chat, {"modalities": ["text", "audio"]}, "modalities"),
        (respond, {"tools": [{"type": "web_search"}]}, "tools[0].type"),
        (respond, {"input": [{"type": "web_search_call"}]}, "input[0].type"),
        (respond, {"input": [{"id": "msg_1"}]}, "input[0].id"),
        (respond, {"truncation": "auto"}, "truncation"),
        (respond, {"n": 2}, "n"),
        (respond, {"input": []}, "input"),
        (chat, {"messages": []}, "messages"),
        (chat, {"messages": [{"role": "narrator", "content": ""}]}, "messages[0].role"),
        (chat, {"messages": [{"role": "user", "content": "", "hint": "x"}]}, "messages[0].hint"),
        (chat, {"chat_template_kwargs": {"chat_template": "x"}}, "chat_template_kwargs.chat_template"),
        (chat, {"add_generation_prompt": False}, "add_generation_prompt"),
        (chat, {"stop": [""]}, "stop[0]"),
        (chat, {"stop": "x" * 257}, "stop[0]"),
        (chat, {"stop": ["x"] * 33}, "stop"),
        (chat, {"max_tokens": 0}, "max_tokens"),
        (chat, {"max_tokens": True}, "max_tokens"),
        (chat, {"n": 0}, "n"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(admit, ask, fields, param):
    listener, client = admit()
    with pytest.raises(openai.BadRequestError) as raised:
        ask(client, extra_body=fields, stream=True)
    [refusal] = listener.refusals
    assert raised.value.param == refusal.param == param and raised.value.body["message"].startswith(param)
    assert not listener.calls
