"""From an agent's messages to the model's tokens, and from the model's tokens to a reply."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

from cero.chat.calls import PLAIN_MEND, PlainCalls, offer_of, template_of, with_plain_calls
from cero.chat.forms import ParsedTurn
from cero.chat.probe import QUESTION
from cero.chat.turn_reader import ANY_TOOL, TurnReader
from cero.chat.turns import Template, Transcript
from cero.envs.endpoint.exchange import ModelCall
from cero.envs.tools import Call
from cero.errors import UserError
from cero.grading.thinking import CLOSING, END_OF_TURN, OPENING, ends_in_thinking
from cero.models.source import ModelSource
from cero.records import Chat

REMEMBERED_SETTINGS = 32
HEADERS = re.compile(r"<\|message\|>|<\|end\|>.*", re.DOTALL)  # around gpt-oss's thinking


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
        self._own_marks = f"{source.tokenizer.chat_template} {list(source.tokenizer.get_added_vocab())}"

    def whole(self, call: ModelCall, first: ModelCall) -> list[int]:
        """The context as it was sent. `first` is the episode's first call."""
        self._lead(call)  # a template that could not go on refuses now
        messages = list(map(_with_its_thinking, self._as_written(call.messages)))
        offer = offer_of(_schemas(call), self._plain, self._listed)
        write = partial(self._of(call).whole, offer=offer, of_the_prompt=first.messages)
        try:
            return write(messages)
        except UserError:  # DeepSeek's templates take arguments only as JSON text
            return write(list(map(_with_arguments_as_text, messages)))

    def after(self, call: ModelCall, place: int, last_token: int) -> list[int] | None:
        """From the end of the reply at `place` to the start of the next. None if the template cannot simply go on."""
        reply, *told = call.messages[place:]
        made = [each["id"] for each in reply.get("tool_calls", ())]
        answered = [made.index(each) for m in told if (each := m.get("tool_call_id")) in made]
        if answered != sorted(answered):  # some templates would put them in order
            return None
        told, transcript = self._as_written(told), self._of(call)
        if not told or told[-1]["role"] == "assistant" or any("tool_calls" in message for message in told):
            return None
        if all(self._goes_on_with(transcript, message["role"]) for message in told):
            shown = [{k: v for k, v in m.items() if k in ("role", "name", "content")} for m in told]
            with suppress(UserError):
                return transcript.between(last_token, shown)
        return None

    def read(self, call: ModelCall, token_ids: Sequence[int], cut_off: bool) -> Said:
        transcript, lead = self._of(call), self._lead(call)
        spelled, stop = _before(transcript.spelled(token_ids), call.stop)
        reading = ParsedTurn()
        if call.tools and call.reads_calls and not cut_off:  # half a call is no mistake in calling
            reading = (
                PlainCalls(_schemas(call), transcript.visible).read(lead, spelled)
                if self._plain
                else self._reader.read(spelled, call.tools, lead)
            )
        if reading.calls:
            return Said(reading.words, reading.thinking, reading.calls, stop)
        text, _ = _before(self._source.decode(token_ids), call.stop)
        opens = ends_in_thinking(lead)
        (thinking, _), (_, words) = self._apart(transcript.visible(spelled), opens), self._apart(text, opens)
        return Said(words, thinking, (), stop, bool(reading.complaint))

    def _apart(self, text: str, opens_thinking: bool) -> tuple[str, str]:
        """The thinking and the words. Only the model's own markers count, since an agent may ask for others."""
        first = OPENING.match(text.lstrip()) or CLOSING.match(text.lstrip())
        if not (opens_thinking or (first and first[0] in self._own_marks)):
            return "", text
        end = next((mark for mark in CLOSING.finditer(text) if mark[0] in self._own_marks), None)
        thinking, words = (text[: end.start()], text[end.end() :]) if end else (text, "")
        return HEADERS.sub("", OPENING.sub("", thinking, 1)).strip(), END_OF_TURN.sub("", words).lstrip("\n")

    def _as_written(self, messages: list[Chat]) -> list[Chat]:
        return with_plain_calls(messages) if self._plain else messages

    def _lead(self, call: ModelCall) -> str:
        return self._of(call).lead_after("user" if self._plain else call.messages[-1]["role"])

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
        # A template may write the tools into a system message, and these would be the made-up ones.
        told = [{"role": role, "content": "?"}]
        return role == "tool" or ANY_TOOL["name"] not in transcript.spelled(transcript.between(-1, told))


def _schemas(call: ModelCall) -> list[dict[str, Any]]:
    return [tool["function"] for tool in call.tools]


def _before(text: str, stops: Sequence[str]) -> tuple[str, str]:
    """The text up to the first of these, and that one."""
    place, stop = min(((text.index(stop), stop) for stop in stops if stop in text), default=(len(text), ""))
    return text[:place], stop


def _with_its_thinking(message: Chat) -> Chat:
    """Under gpt-oss's name too, unless the turn has both words and calls, with which that template refuses it."""
    if "reasoning_content" not in message or (message["content"] and "tool_calls" in message):
        return message
    return message | {"thinking": message["reasoning_content"]}


def _with_arguments_as_text(message: Chat) -> Chat:
    def as_text(function: Mapping[str, Any]) -> Chat:
        given = function["arguments"]
        return {
            **function,
            "arguments": given if isinstance(given, str) else json.dumps(given, ensure_ascii=False),
        }

    calls = [call | {"function": as_text(call["function"])} for call in message.get("tool_calls", ())]
    return message | {"tool_calls": calls} if calls else message
