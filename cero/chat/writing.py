"""The text that a model has to write for a given turn, after the chat template has opened it."""

import re
from dataclasses import replace

from cero.chat.message import Message
from cero.chat.probe import QUESTION
from cero.chat.renderer import Renderer
from cero.chat.thinking import CLOSING_TAG, OPENING_TAG, reply_start
from cero.grading.thinking import OPENING, ends_in_thinking

EMPTY_THINKING = re.compile(r"\s*(?:<think>)?\s*</think>\s*")
NO_CALLS = (
    "the chat template cannot write tools or their calls. Set model.tokenizer to one whose template can, or set "
    "environment.tools and environment.calls=plain"
)
LOST_THINKING = (
    "the thinking is not trained on, since the chat template does not write it. To keep it, turn thinking on "
    "in data.chat_template_kwargs, or put it in the text between <think> and </think>"
)
LOST_WORDS = "the words beside a tool call are not trained on, since the chat template does not write them"
NO_THINKING = (
    "a turn has no thinking where the chat template expects some, so the model learns to think nothing. "
    "Add thinking, or set data.chat_template_kwargs={enable_thinking: false}"
)


class UnwritableError(ValueError):
    """The model could not write this turn. The message gives the cause and the fix."""


class TurnWriter:
    """Each turn is cut out of a probe that it ends, since templates rewrite earlier turns."""

    def __init__(self, renderer: Renderer) -> None:
        self._renderer, lead = renderer, renderer.lead_after("user")
        self._asked = renderer.apply([QUESTION])
        self._opens_thinking, self._begun = ends_in_thinking(lead), _begun_thinking(lead)
        self._closes_thinking = bool(self._begun) and not self._opens_thinking
        self._header = self._asked.removesuffix(self._begun)

    def after_results(self, text: str) -> str:
        """What `write` gave, for a template that opens the turn after a tool's otherwise than after a user's."""
        whole, begun = self._begun + text, _begun_thinking(self._renderer.lead_after("tool"))
        if not whole.startswith(begun):
            raise UnwritableError(
                "the chat template opens thinking after a tool's result, where a turn has none. Add it"
            )
        return whole.removeprefix(begun)

    def write(self, turn: Message, warnings: set[str]) -> tuple[str, str]:
        """The turn's text, and the token with which the template ends it, if it has one."""
        inline, words = _split_thinking(turn.content)
        thinking = turn.reasoning.strip() or inline
        if inline and inline != thinking:
            raise UnwritableError("a turn has one thinking in its text, and another beside it. Remove one")
        if not self._renderer.is_chat:
            if turn.calls:
                raise UnwritableError(NO_CALLS)
            if thinking and not inline:
                warnings.add(LOST_THINKING)
            return turn.content, ""
        bare = Message("assistant", words, calls=turn.calls)
        text = self._after(self._asked, replace(bare, reasoning=thinking)) if thinking else None
        if text is None or thinking not in text.removesuffix(self._reply(bare)):
            text = self._with_thinking(bare, thinking, turn.content if inline else "", warnings)
        if any(call.name not in text for call in turn.calls):
            raise UnwritableError(NO_CALLS)
        if words.strip() not in text:
            if not turn.calls:
                raise UnwritableError(
                    "the chat template rewrites a turn's text. Remove its markers from the text"
                )
            warnings.add(LOST_WORDS)
        end = self._renderer.stop.search(text)
        return (text[: end.start()], end[0]) if end else (text, "")

    def _with_thinking(self, bare: Message, thinking: str, as_given: str, warnings: set[str]) -> str:
        """For a turn that has none, or whose thinking the template does not write by itself."""
        text = None if thinking else self._after(self._asked, bare)
        if text is not None:
            if EMPTY_THINKING.match(text):
                warnings.add(NO_THINKING)
            return text
        reply = self._reply(bare)
        if self._opens_thinking:
            if not thinking:
                warnings.add(NO_THINKING)
            return f"{thinking}\n{CLOSING_TAG}\n\n{reply}"
        if as_given and not self._closes_thinking:
            written = as_given.removesuffix(bare.content)
            return written + reply if OPENING_TAG in written else f"{OPENING_TAG}\n{written}{reply}"
        if thinking:
            warnings.add(LOST_THINKING)
        return reply

    def _reply(self, bare: Message) -> str:
        """What follows any thinking."""
        text = self._after(self._header, bare)
        if text is None:  # it opens a finished turn in another way
            if bare.calls:
                raise UnwritableError(NO_CALLS)
            return bare.content
        empty = EMPTY_THINKING.match(text)
        return text[empty.end() :] if empty else text

    def _after(self, start: str, turn: Message) -> str | None:
        whole = self._renderer.apply([QUESTION, turn], for_reply=False)
        return whole[len(start) :] if whole.startswith(start) else None


def _begun_thinking(lead: str) -> str:
    opened = OPENING.search(lead) or EMPTY_THINKING.search(lead)
    return lead[opened.start() :] if opened else ""


def _split_thinking(content: str) -> tuple[str, str]:
    start = reply_start(content)
    if start:
        thinking = content[:start].strip().removeprefix(OPENING_TAG).removesuffix(CLOSING_TAG)
        return thinking.strip(), content[start:].lstrip("\n")
    if content.lstrip().startswith(OPENING_TAG):
        raise UnwritableError(
            "a turn's thinking never ends, so the turn may have been truncated. Remove the row"
        )
    return "", content
