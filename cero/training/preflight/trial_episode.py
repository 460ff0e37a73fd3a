"""One whole episode of an agent in a dry run, with stand-ins for the model's replies."""

import json

from cero.chat.json_schema import example_of
from cero.chat.message import ToolCall
from cero.chat.renderer import Renderer
from cero.chat.tools import ANY_TOOL, parameters_by_name
from cero.envs.endpoint.exchange import ModelCall
from cero.errors import UserError
from cero.grading.thinking import ends_in_thinking
from cero.records import Prompt, Sampling, StopReason
from cero.rollout.episodes.agent_session import (
    AgentSession,
    first_calls,
    wait_until_closed,
    why_it_made_no_call,
)
from cero.rollout.episodes.attempt import LIMIT_REACHED, TOO_LONG
from cero.rollout.episodes.limiter import Limits, Seeds
from cero.task import Task
from cero.user_code.threads import serve_until

MOST_REPLIES = 8
WORDS = "0"


def try_an_episode(task: Task, prompt: Prompt, context: int) -> str:
    """Says how it went. Refuses an agent that fails after a call of its own was refused."""
    rollout = task.config.rollout
    limits = Limits(context, Sampling(rollout.max_new_tokens, rollout.temperature))
    session = AgentSession(task, prompt, Seeds(0, 0), limits)
    replies = _answer_calls(session, task.renderer)
    assert session.attempt
    if session.unfinished:
        return (
            f"With stand-in replies, the agent made {replies} calls that were accepted, and was then stopped."
        )
    refusal, fault = session.attempt.refusal, session.rollout.failure or session.rollout.crash
    if refusal and refusal.code not in (LIMIT_REACHED, TOO_LONG):
        raise UserError(
            f"the agent's call after {replies} of the model's replies was refused: {refusal.message}"
        )
    # A cache of replies would now answer in the model's place.
    [again] = first_calls([AgentSession(task, prompt, Seeds(0, 1), limits)])
    if again.failure:
        raise UserError(
            f"the agent cannot begin a second episode on one prompt: {why_it_made_no_call(again)}"
        )
    ending = f"failed, perhaps only because they make no sense: {fault}" if fault else "ended."
    return f"With stand-in replies, the agent made {replies} call{'s' * (replies != 1)} and {ending}"


def _answer_calls(session: AgentSession, renderer: Renderer) -> int:
    replies = 0
    session.open()
    try:
        while session.unfinished and replies < MOST_REPLIES:
            news = session.news()
            assert news
            serve_until(news.done)
            news.result()
            for row in session.take():
                text = _stand_in(renderer, session.call_of(row), is_first=not replies)
                row.token_ids = [*renderer.shield.encode(text), *renderer.source.stop_ids[:1]]
                row.logprobs, row.stop_reason = [0.0] * len(row.token_ids), StopReason.ENDED
                session.drawn(row)
                replies += 1
    finally:
        session.finish()
        wait_until_closed([session])
    return replies


def _stand_in(base: Renderer, call: ModelCall, is_first: bool) -> str:
    """The first reply calls a tool if it may, so that a call with a tool's result is tried too."""
    renderer, constraint = (
        base.using([ANY_TOOL] if call.tools else [], call.template_variables),
        call.constraint,
    )
    lead = renderer.lead_after(call.messages[-1].role)
    end_of_thinking = renderer.thinking_markers[1] if ends_in_thinking(lead) else ""
    if call.tools and call.reads_calls and (is_first or constraint.must_call):
        tools = parameters_by_name(call.tools)
        names = constraint.only or list(tools)
        # Where a call is required, frameworks list the tool that gives the result last.
        name = names[0] if is_first else names[-1]
        schema = {"type": "object", **tools[name]}
        return end_of_thinking + renderer.written_calls([ToolCall(name, example_of(schema, schema))])
    words = (
        WORDS if constraint.schema is None else json.dumps(example_of(constraint.schema, constraint.schema))
    )
    return end_of_thinking + renderer.before_words + words
