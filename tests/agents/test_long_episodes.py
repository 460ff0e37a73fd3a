"""An episode's budget, its end at a limit, and its trial in the dry run."""

import json
import threading

import openai
import pytest

from cero.chat.message import Message
from cero.errors import UserError
from cero.records import Problem, Prompt
from cero.training.preflight.trial_episode import try_an_episode
from tests.agents.scripted import ADD, chat, client, table

VERDICT = {"type": "object", "properties": {"ok": {"type": "boolean"}}, "required": ["ok"]}


def typed(schema):
    return {"response_format": {"type": "json_schema", "json_schema": {"name": "any", "schema": schema}}}


def compacting(base_url, api_key):
    history = ["Go."]
    while True:
        try:
            history += [{"role": "assistant", "content": chat(base_url, api_key, *history).content}, "More."]
        except openai.BadRequestError as error:
            if error.code != "context_length_exceeded":
                return error.message
            history = [f"So far: {len(history)}."]


def test_an_agent_that_compacts_samples_more_than_a_context_holds():
    limits = "environment.max_episode_tokens=1000", "rollout.max_new_tokens=60"
    with table(compacting, "x" * 49, *limits, context=300) as episodes:
        rollout, _ = episodes.play()
    assert rollout.sampled_tokens == 1000 and len(rollout.traces) > 3
    assert max(len(trace.token_ids) for trace in rollout.traces) <= 300
    assert "1000 tokens (environment.max_episode_tokens)" in rollout.episode.last_words


@pytest.mark.parametrize(
    ("words", "limit"), [("Go.", "environment.max_turns"), ("long " * 1000, "maximum context length")]
)
def test_an_agent_that_tries_a_refused_call_again_is_ended_there(words, limit):
    refusals, ended = [], threading.Event()

    def stubborn(base_url, api_key):
        chat(base_url, api_key, "First.")
        while not ended.is_set():
            try:
                chat(base_url, api_key, words)
            except openai.BadRequestError as error:
                refusals.append(error)

    with table(stubborn, "3", "environment.max_turns=2") as episodes:
        rollout, _ = episodes.play()
    ended.set()
    assert len(refusals) == 1 and rollout.truncated and limit in rollout.crash


def test_a_constrained_reply_is_a_span_of_its_trace_and_thinking_is_counted():
    counts = []

    def agent(base_url, api_key):
        first = chat(base_url, api_key, "A")
        messages = [{"role": "user", "content": "A"}, first, {"role": "user", "content": "B"}]
        made = client(base_url, api_key).chat.completions.create(
            model="m", messages=messages, **typed(VERDICT)
        )
        counts.append(made.usage.completion_tokens_details.reasoning_tokens)
        return chat(base_url, api_key, "Anew.", **typed(VERDICT)).content

    words = '<think>Hm.</think>{"ok": true}'
    with table(agent, words, template="qwen3") as episodes:
        for trace in episodes.play()[0].traces:
            [(start, end, _)] = trace.constraints
            assert (episodes.tokenizer.decode(trace.token_ids[start:end]), end) == (
                f"{words}<|im_end|>",
                len(trace.token_ids),
            )
    assert counts == [4]


def tried(agent, **options):
    with table(agent, "unused", **options) as episodes:
        return try_an_episode(
            episodes.task, Prompt(Problem("id", "Go.", "3"), [1], messages=(Message("user", "Go."),)), 4000
        )


@pytest.mark.parametrize("template", ["qwen2_5", "qwen3_thinking_2507"])
def test_the_dry_run_takes_an_agent_through_a_tool_and_a_typed_reply(template):
    def agent(base_url, api_key):
        reply = chat(base_url, api_key, "Add.", tools=[ADD])
        result = {"role": "tool", "tool_call_id": reply.tool_calls[0].id, "content": "3"}
        last = chat(base_url, api_key, "Add.", reply, result, tools=[ADD], **typed(VERDICT))
        return float(json.loads(last.content)["ok"])

    assert tried(agent, template=template).endswith("made 2 calls and ended.")


@pytest.mark.parametrize("second", [{"logprobs": True}, typed({"type": "thing"})])
def test_it_refuses_an_agent_whose_second_call_is_refused(second):
    def agent(base_url, api_key):
        chat(base_url, api_key, "A")
        chat(base_url, api_key, "B", **second)

    with pytest.raises(UserError, match=r"after 1 of the model's replies was refused: (logprobs|the schema)"):
        tried(agent)


def test_it_names_a_cache_of_replies_and_stops_an_endless_agent():
    cache = {}

    def cached(base_url, api_key, prompt):
        if prompt not in cache:
            cache[prompt] = chat(base_url, api_key, prompt).content
        return cache[prompt]

    with pytest.raises(UserError, match=r"second episode.*cache=False"):
        tried(cached)
    assert "made 8 calls that were accepted" in tried(compacting)
