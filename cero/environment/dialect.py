"""From an agent's messages to the model's tokens, and from the model's tokens to a reply."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

from cero.endpoint.exchange import ModelCall
from cero.environment.calls import PLAIN_MEND, PlainCalls, offer_of, template_of, with_plain_calls
from cero.environment.forms import Reading
from cero.environment.made_up import QUESTION
from cero.environment.tools import Call
from cero.environment.transcript import Template, Transcript
from cero.environment.turn_reader import ANY_TOOL, TurnReader
from cero.errors import UserError
from cero.grading.thinking import CLOSING, OPENING, after_thinking, ends_in_thinking
from cero.models.source import ModelSource
from cero.records import Chat

REMEMBERED_SETTINGS = 32


class Said(NamedTuple):
    content: str
    reasoning: str = ""
    calls: Sequence[Call] = ()
    stop: str = ""  # the request's string that ended it, which `content` lacks
    is_ill_formed: bool = False  # it tried to call a tool, and so comes back as words


class Dialect:
    """What the chat template cannot write is a UserError."""

    def __init__(self, source: ModelSource, template: Template, calls: str) -> None:
        self._source, self._template = source, template
        self._plain, self._listed = calls == "plain", calls == "listed"
        self._transcripts = lru_cache(REMEMBERED_SETTINGS)(self._transcript)
        self._goes_on_with = lru_cache(REMEMBERED_SETTINGS)(self._shows)
        tokenizer = source.tokenizer
        self._thinks = bool(OPENING.search(f"{tokenizer.chat_template} {list(tokenizer.get_added_vocab())}"))

    def whole(self, call: ModelCall) -> list[int]:
        """The context as it was sent."""
        messages = with_plain_calls(call.messages) if self._plain else call.messages
        write = partial(self._of(call).whole, offer=offer_of(_schemas(call), self._plain, self._listed))
        try:
            return write(messages)
        except UserError:  # DeepSeek's templates take arguments only as JSON text
            return write(list(map(_with_arguments_as_text, messages)))

    def after(self, call: ModelCall, last_token: int, told: Sequence[Chat]) -> list[int] | None:
        """From the end of a reply to the start of the next. None if the template cannot simply go on with `told`."""
        told, transcript = with_plain_calls(told) if self._plain else told, self._of(call)
        if not told or told[-1]["role"] == "assistant" or any("tool_calls" in message for message in told):
            return None
        if all(self._goes_on_with(transcript, message["role"]) for message in told):
            shown = [{k: v for k, v in m.items() if k in ("role", "name", "content")} for m in told]
            with suppress(UserError):
                return transcript.between(last_token, shown)
        return None

    def read(self, call: ModelCall, token_ids: Sequence[int], cut_off: bool) -> Said:
        transcript = self._of(call)
        lead = transcript.lead_after("user" if self._plain else call.messages[-1]["role"])
        spelled, stop = _before(transcript.spelled(token_ids), call.stop)
        reading = Reading()
        if call.tools and call.reads_calls and not cut_off:  # half a call is no mistake in calling
            reading = (
                PlainCalls(_schemas(call), transcript.visible).read(lead, spelled)
                if self._plain
                else self._reader.read(spelled, call.tools, lead)
            )
        if reading.calls:
            return Said(reading.words, reading.thinking, reading.calls, stop)
        text, _ = _before(self._source.decode(token_ids), call.stop)
        thinking, opens = "", ends_in_thinking(lead)
        if self._thinks and (opens or OPENING.search(text)):
            words = after_thinking(text, opens)
            thinking = text[: text.rindex(words)] if words else text
            thinking, text = CLOSING.sub("", OPENING.sub("", thinking)).strip(), words.lstrip("\n")
        return Said(text, thinking, (), stop, bool(reading.complaint))

    def _of(self, call: ModelCall) -> Transcript:
        return self._transcripts(bool(call.tools), json.dumps(call.template_variables, sort_keys=True))

    def _transcript(self, has_tools: bool, variables: str) -> Transcript:
        """What stands between two turns does not depend on which tools there are."""
        tokenizer = self._source.tokenizer
        render = bare = partial(self._template.render, variables=json.loads(variables))
        if has_tools and not self._plain:
            render = partial(bare, offer=offer_of([ANY_TOOL], plain=False, listed=self._listed))
            if not self._template.is_chat or render([QUESTION]) == bare([QUESTION]):
                cause = f"{template_of(tokenizer)} ignores tools" if self._template.is_chat else ""
                raise UserError(
                    f"{cause or 'no chat template is in use'}, so the model would never hear of them. {PLAIN_MEND}."
                )
            _ = self._reader  # refused before anything is sampled, if calls cannot be read
        return Transcript(tokenizer, self._source.stop_ids, replace(self._template, render=render))

    @cached_property
    def _reader(self) -> TurnReader:
        return TurnReader(self._source.tokenizer)

    @staticmethod
    def _shows(transcript: Transcript, role: str) -> bool:
        try:
            transcript.require_turns(role, ANY_TOOL["name"])
        except UserError:
            return False
        return True


def _schemas(call: ModelCall) -> list[dict[str, Any]]:
    return [tool["function"] for tool in call.tools]


def _before(text: str, stops: Sequence[str]) -> tuple[str, str]:
    """The text up to the first of these, and that one."""
    place, stop = min(((text.index(stop), stop) for stop in stops if stop in text), default=(len(text), ""))
    return text[:place], stop


def _with_arguments_as_text(message: Chat) -> Chat:
    def as_text(function: Mapping[str, Any]) -> Chat:
        given = function["arguments"]
        return {
            **function,
            "arguments": given if isinstance(given, str) else json.dumps(given, ensure_ascii=False),
        }

    calls = [call | {"function": as_text(call["function"])} for call in message.get("tool_calls", ())]
    return message | {"tool_calls": calls} if calls else message
