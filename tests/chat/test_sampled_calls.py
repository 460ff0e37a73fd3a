import pytest

from tests.envs.staging import add, staged

CALL = '<tool_call>\n{"name": "add", "arguments": {"a": 1, "b": 2}}\n</tool_call>'


def ping(times: int = 1) -> str:
    """Pings.

    Args:
        times: How often.
    """
    return f"pinged {times} times"


@pytest.mark.parametrize("key", ["parameters", "args", "input"])
def test_a_call_with_its_arguments_under_another_key_does_not_run_without_them(key):
    with staged(tools=[ping]) as script:
        acting = script.episode()
        acting.say(f'<tool_call>\n{{"name": "ping", "{key}": {{"times": 3}}}}\n</tool_call>')
        assert acting.heard.startswith("Error: ") and "`arguments`" in acting.heard


@pytest.mark.parametrize("template", ["qwen2_5", "qwen3"])
def test_an_opening_tag_in_mid_text_swallows_no_call(template):
    with staged(tools=[add], template=template) as script:
        acting = script.episode()
        acting.say(f"I will not write <think> here.\n{CALL}")
        assert acting.heard == "3"


def test_a_call_inside_the_thinking_does_not_run():
    with staged(tools=[add], template="qwen3") as script:
        acting = script.episode()
        acting.say(f"<think>\n{CALL}\n</think>\n\nThree.")
        assert acting.episode.tool_calls == 0
