"""What is trained on when a framework makes the calls. Each is imported where it is used, since that is slow."""

import re

import pytest

from tests.agents.scripted import BLOCKING, ODD_CALL, async_client, table

END = "<|im_end|>"
HAND_OFF = '<tool_call>\n{"name":"transfer_to_writer","arguments":{ }}\n</tool_call>'
FINAL = '<tool_call>\n{"name":"final_answer",  "arguments":{"answer":"3"}}\n</tool_call>'


def add(a: int, b: int) -> int:
    """Adds two numbers.

    Args:
        a: The first.
        b: The second.
    """
    return a + b


def play(agent, *replies):
    """The model says these in turn. Gives each trace as text, and the parts of each that are trained on."""
    script = iter(replies)
    with table(agent, lambda _: next(script), "environment.retries=0", context=20_000) as played:
        rollout, verdict = played.play()
        assert not rollout.failure and verdict.success and rollout.episode.model_calls == len(replies)
        # The learner reads each reply after just the tokens that the sampler did.
        for row in played.collector.engine.rows:
            assert any(trace.token_ids[: row.length].tolist() == row.sequence for trace in rollout.traces)
        traces = played.trained(rollout)
    return traces, [re.findall("⟦(.*?)⟧", trace, re.DOTALL) for trace in traces]


@pytest.mark.parametrize(("api", "streams"), [("Responses", False), ("ChatCompletions", True)])
def test_openai_agents_joins_a_tools_calls_and_begins_a_trace_at_a_hand_off(api, streams):
    import agents

    async def agent(base_url, api_key, model, prompt):
        policy = getattr(agents, f"OpenAI{api}Model")(model, async_client(base_url, api_key))
        writer = agents.Agent("writer", instructions="Write.", model=policy)
        tools = [agents.function_tool(add)]
        adder = agents.Agent("adder", instructions="Add.", model=policy, tools=tools, handoffs=[writer])
        config = agents.RunConfig(tracing_disabled=True)
        if not streams:
            return (await agents.Runner.run(adder, prompt, run_config=config)).final_output
        result = agents.Runner.run_streamed(adder, prompt, run_config=config)
        assert [event async for event in result.stream_events()]
        return result.final_output

    (adder, writer), trained = play(agent, ODD_CALL, HAND_OFF, "3")
    assert trained == [[ODD_CALL + END, HAND_OFF + END], ["3" + END]]
    assert adder.startswith("<|im_start|>system\nAdd.") and "<tool_response>\n3\n" in adder
    assert writer.startswith(f"<|im_start|>system\nWrite.{END}")
    assert "<tool_response>\n3\n" in writer and '"transfer_to_writer"' in writer


def smolagent(kind, **settings):
    import smolagents

    def agent(base_url, api_key, model, prompt):
        policy = smolagents.OpenAIModel(
            model, base_url, api_key, client_kwargs={"http_client": BLOCKING}, **settings
        )
        return str(getattr(smolagents, kind)([smolagents.tool(add)], policy, verbosity_level=-1).run(prompt))

    return agent


def test_smolagents_rewrites_its_calls_as_words_so_each_has_a_trace():
    (_, second), trained = play(smolagent("ToolCallingAgent", tool_choice="auto"), ODD_CALL, FINAL)
    assert trained == [[ODD_CALL + END], [FINAL + END]]
    assert "Calling tools:" in second and f"Observation:\n3{END}" in second


def test_smolagents_code_is_trained_on_once_and_up_to_its_stop_string():
    first, last = (
        "Thought: add.\n<code>\nx = add(1, 2)\nprint(x)\n</code>",
        "<code>\nfinal_answer(x)\n</code>",
    )
    (_, second), trained = play(smolagent("CodeAgent"), f"{first} Never drawn.", last)
    assert trained == [[first], [last]]
    assert f"{first}\nCalling tools:" in second and "Execution logs:\n3\n" in second
