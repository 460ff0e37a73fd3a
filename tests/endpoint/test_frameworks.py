"""Agent frameworks. They are imported where they are used, since that is slow."""

import asyncio
from itertools import product

import openai
import pytest

from tests.endpoint.scripted import reply


def add(a: int, b: int) -> int:
    """Adds two numbers.

    Args:
        a: The first.
        b: The second.
    """
    return a + b


@pytest.mark.parametrize(("api", "streams"), list(product(["Responses", "ChatCompletions"], [False, True])))
def test_openai_agents_with_a_hand_off_sends_each_reply_back_as_it_was(endpoint, admit, api, streams):
    import agents

    agents.set_tracing_disabled(True)
    script = [
        reply(
            "Both.", ("c1", "add", {"b": 2, "a": 1}), ("c2", "add", {"a": 3, "b": 4}), reasoning="Two sums."
        ),
        reply("", ("c3", "transfer_to_writer", {}), reasoning="Hand it on."),
        reply("Three and seven.", reasoning="Easy."),
        reply("Welcome."),
    ]
    listener, client = admit(*script)

    async def run(agent, said):
        if not streams:
            return await agents.Runner.run(agent, said)
        result = agents.Runner.run_streamed(agent, said)
        assert [event async for event in result.stream_events()]
        return result

    async def converse():
        connections = openai.DefaultAsyncHttpxClient(trust_env=False)
        async with openai.AsyncOpenAI(
            base_url=endpoint.base_url, api_key=client.api_key, http_client=connections
        ) as own:
            model = getattr(agents, f"OpenAI{api}Model")("any", own)
            writer = agents.Agent("writer", instructions="Write.", model=model)
            tools = [agents.function_tool(add)]
            adder = agents.Agent("adder", instructions="Add.", model=model, tools=tools, handoffs=[writer])
            first = await run(adder, "Sums?")
            return first, await run(writer, [*first.to_input_list(), {"role": "user", "content": "Thanks."}])

    first, second = asyncio.run(converse())
    assert (first.final_output, second.final_output) == ("Three and seven.", "Welcome.")
    assert first.context_wrapper.usage.requests == 3 and not listener.refusals
    assert [call.messages[0].content for call in listener.calls] == ["Add.", "Add.", "Write.", "Write."]
    assert [tool["name"] for tool in listener.calls[0].tools] == ["add", "transfer_to_writer"]
    last = listener.calls[-1].messages
    assert [each for each in last if each.role == "assistant"] == [each.message for each in script[:3]]
    assert [(each.name, each.content) for each in last[3:5]] == [("add", "3"), ("add", "7")]
    assert all(call.messages[1:] == last[1 : len(call.messages)] for call in listener.calls)


def test_smolagents(endpoint, admit):
    import smolagents

    def run(kind, script, streams=False, **settings):
        listener, client = admit(*script)
        model = smolagents.OpenAIModel("any", endpoint.base_url, client.api_key, **settings)
        model.client = client  # which takes no proxy from the environment
        return kind([smolagents.tool(add)], model, verbosity_level=-1, stream_outputs=streams).run(
            "Sum?"
        ), listener

    code = [reply("Thought: add.\n<code>\nx = add(1, 2)\n</code>"), reply("<code>\nfinal_answer(x)\n</code>")]
    calls = [reply("", ("c1", "add", {"a": 1, "b": 2})), reply("", ("c2", "final_answer", {"answer": "3"}))]
    for streams in (False, True):
        answer, listener = run(smolagents.CodeAgent, code, streams)
        assert answer == 3 and "</code>" in listener.calls[0].stop
        # It adds its own account of the call to the reply.
        assert listener.calls[1].messages[2].content.startswith(f"{code[0].message.content}\nCalling tools:")
        answer, listener = run(smolagents.ToolCallingAgent, calls, streams, tool_choice="auto")
        assert answer == "3" and listener.calls[1].messages[-1].content.endswith("Observation:\n3")
    assert run(smolagents.ToolCallingAgent, calls)[1].calls[0].constraint.must_call
