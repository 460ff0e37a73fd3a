"""From an agent's call to the model's context, and from the model's tokens to a reply."""

import sys
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from cero.chat.constraints import FREE, allows_calls, grammar_for
from cero.chat.forms import ParsedTurn
from cero.chat.message import Message
from cero.chat.renderer import Renderer
from cero.chat.tools import ANY_TOOL
from cero.envs.endpoint.exchange import ModelCall
from cero.errors import UserError


class Said(NamedTuple):
    message: Message
    stop: str = ""  # the request's string that ended it, which the message lacks
    is_ill_formed: bool = False  # it tried to call a tool, and so comes back as words
    reasoning_tokens: int = 0


class TooLongError(Exception):
    """Its text says how many tokens the call has."""


def whole_context(base: Renderer, call: ModelCall, first: ModelCall, most_tokens: int) -> list[int]:
    """The context as it was sent. A user's message that the episode's `first` call lacks is an observation."""
    _lead(base, call)  # a template that could not go on refuses now
    renderer = base.using(call.tools, call.template_variables)
    if renderer.surely_exceeds(call.messages, most_tokens):
        raise TooLongError(f"over {most_tokens}")
    of_the_prompt = {message.content for message in first.messages if message.role == "user"}
    shown = []
    for message in call.messages:
        if message.role == "user" and message.content not in of_the_prompt:
            message = replace(message, content=renderer.shield.observation(message.content))
        shown.append(message)
    if shown[-1].role == "assistant":  # which is no prefill
        return renderer.encode([renderer.text(shown, for_reply=False) + _lead(base, call)])[0]
    return renderer.prompt_ids(shown)


def tokens_after(
    base: Renderer, call: ModelCall, place: int, last_token: int, most_tokens: int
) -> list[int] | None:
    """From the end of the reply at `place` to the start of the next. None if the template cannot simply go on."""
    renderer, told = _for_turns(base, call), call.messages[place + 1 :]
    written = renderer.as_written(told)
    if (
        not written
        or written[-1].role == "assistant"
        or any(each.calls or each.reasoning for each in written)
    ):
        return None
    if not all(_goes_on_with(renderer, message.role) for message in written):
        return None
    if renderer.text_exceeds("".join(message.content for message in written), most_tokens):
        raise TooLongError(f"over {most_tokens}")
    try:
        return renderer.turns.between(last_token, written)
    except UserError:
        return None


def read_reply(base: Renderer, call: ModelCall, token_ids: Sequence[int], truncated: bool) -> Said:
    lead = _lead(base, call)
    spelled, stop = _before(base.spelled(token_ids), call.stop)
    parsed = ParsedTurn()
    if call.tools and call.reads_calls and not truncated:  # half a call is no mistake in calling
        parsed = base.parse_calls(lead, spelled, call.tools)
    if not allows_calls(call.constraint, parsed.calls, call.tools):
        parsed = ParsedTurn(complaint="the request does not allow these calls")
    if parsed.calls:
        message = Message("assistant", parsed.words, parsed.thinking, tuple(parsed.calls))
    else:
        thinking, _ = base.split_thinking(lead, base.stop.sub("", spelled))
        _, words = base.split_thinking(lead, _before(base.source.decode(token_ids), call.stop)[0])
        message = Message("assistant", words, thinking)
    thought = _tokens_through(base, token_ids, message.reasoning) if message.reasoning else 0
    return Said(message, stop, bool(parsed.complaint), thought)


def grammar_of(base: Renderer, call: ModelCall) -> str:
    """Empty for a call that demands nothing. It is compiled now, so that a faulty schema is refused."""
    if call.constraint == FREE:
        return ""
    tools = call.tools if call.reads_calls else ()
    # The many calls of a run then share one copy.
    grammar = sys.intern(grammar_for(_for_turns(base, call), _lead(base, call), call.constraint, tools))
    base.source.grammars.compiled(grammar)
    return grammar


def _tokens_through(base: Renderer, token_ids: Sequence[int], text: str) -> int:
    """How many of the first tokens it takes to spell this text."""
    counts = range(len(token_ids))
    return bisect_left(counts, True, key=lambda count: text in base.spelled(token_ids[:count]))


def _for_turns(base: Renderer, call: ModelCall) -> Renderer:
    """What stands between two turns does not depend on which tools there are."""
    renderer = base.using([ANY_TOOL] if call.tools else [], call.template_variables)
    if call.tools and base.calls != "plain":
        _ = base.form  # refused before anything is sampled, if calls cannot be read
    return renderer


def _lead(base: Renderer, call: ModelCall) -> str:
    return _for_turns(base, call).lead_after(call.messages[-1].role)


def _goes_on_with(renderer: Renderer, role: str) -> bool:
    if renderer.turns.obstacle(role):
        return False
    # A template may write the tools into such a message, and these would be the probe's.
    return role == "tool" or ANY_TOOL["name"] not in renderer.spelled(
        renderer.turns.between(-1, [Message(role, "?")])
    )


def _before(text: str, stops: Sequence[str]) -> tuple[str, str]:
    """The text up to the first of these, and that one."""
    place, stop = min(((text.index(stop), stop) for stop in stops if stop in text), default=(len(text), ""))
    return text[:place], stop
