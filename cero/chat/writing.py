"""The text that a model has to write for one turn, after the chat template has opened it."""

import re
from collections.abc import Sequence

from cero.chat.probe import QUESTION
from cero.chat.turns import Transcript
from cero.data.sft.example import UnusableError
from cero.data.templating import Templater
from cero.errors import UserError
from cero.grading.thinking import OPENING, ends_in_thinking
from cero.records import Chat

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
    "Add thinking, or turn it off in data.chat_template_kwargs"
)


class TurnWriter:
    """Each turn is cut out of a made-up conversation that it ends, since templates rewrite earlier ones."""

    def __init__(self, templater: Templater, transcript: Transcript, stops: Sequence[str]) -> None:
        self._templater, self._stop = templater, re.compile("|".join(map(re.escape, stops)))
        self._asked = templater.render([QUESTION])
        self._opens_thinking = ends_in_thinking(transcript.lead)
        self._transcript, self._begun = transcript, _begun_thinking(transcript.lead)
        self._closes_thinking = bool(self._begun) and not self._opens_thinking
        self._header = self._asked.removesuffix(self._begun)

    def after_results(self, text: str) -> str:
        """What `write` gave, for a template that opens the turn after a tool's otherwise than after a user's."""
        whole, begun = self._begun + text, _begun_thinking(self._transcript.lead_after("tool"))
        if not whole.startswith(begun):
            raise UnusableError(
                "the chat template opens thinking after a tool's result, where a turn has none. Add it"
            )
        return whole.removeprefix(begun)

    def write(self, turn: Chat, doubts: set[str]) -> tuple[str, str]:
        """The turn's text, and the token with which the template ends it, if it has one."""
        inline, words = _split_thinking(turn["content"])
        thinking, calls = turn.get("reasoning_content") or inline, turn.get("tool_calls", [])
        if not self._templater.chat:
            if calls:
                raise UnusableError(NO_CALLS)
            doubts.update([LOST_THINKING] * bool(thinking and not inline))
            return turn["content"], ""
        bare = {"role": "assistant", "content": words} | ({"tool_calls": calls} if calls else {})
        text = (
            self._after(self._asked, bare | {"reasoning_content": thinking, "thinking": thinking})
            if thinking
            else None
        )
        if text is None or thinking not in text.removesuffix(self._reply(bare)):
            text = self._with_thinking(bare, thinking, turn["content"] if inline else "", doubts)
        if any(call["function"]["name"] not in text for call in calls):
            raise UnusableError(NO_CALLS)
        if words.strip() not in text:
            if not calls:
                raise UnusableError(
                    "the chat template rewrites a turn's text. Remove its markers from the text"
                )
            doubts.add(LOST_WORDS)
        end = self._stop.search(text)
        return (text[: end.start()], end[0]) if end else (text, "")

    def _with_thinking(self, bare: Chat, thinking: str, as_given: str, doubts: set[str]) -> str:
        """For a turn that has none, or whose thinking the template does not write by itself."""
        if not thinking and (text := self._after(self._asked, bare)) is not None:
            doubts.update([NO_THINKING] * bool(EMPTY_THINKING.match(text)))
            return text
        reply = self._reply(bare)
        if self._opens_thinking:
            doubts.update([NO_THINKING] * (not thinking))
            return f"{thinking}\n</think>\n\n{reply}"
        if as_given and not self._closes_thinking:
            written = as_given.removesuffix(bare["content"])
            return "<think>\n" * ("<think>" not in written) + written + reply
        doubts.update([LOST_THINKING] * bool(thinking))
        return reply

    def _reply(self, bare: Chat) -> str:
        """What follows any thinking."""
        if (text := self._after(self._header, bare)) is None:  # it opens a finished turn in another way
            if "tool_calls" in bare:
                raise UnusableError(NO_CALLS)
            return bare["content"]
        return text[empty.end() :] if (empty := EMPTY_THINKING.match(text)) else text

    def _after(self, start: str, turn: Chat) -> str | None:
        whole = rendered(self._templater, [QUESTION, turn], for_reply=False)
        return whole[len(start) :] if whole.startswith(start) else None


def _begun_thinking(lead: str) -> str:
    opened = OPENING.search(lead) or EMPTY_THINKING.search(lead)
    return lead[opened.start() :] if opened else ""


def rendered(templater: Templater, messages: Sequence[Chat], *, for_reply: bool = True) -> str:
    try:
        return templater.render(messages, for_reply=for_reply)
    except UserError as error:
        raise refusal(error) from error


def refusal(error: UserError) -> UnusableError:
    cause = str(error.__cause__ or error).splitlines()[0].rstrip(".")
    return UnusableError(f"the chat template refuses the messages ({cause:.200}). Mend them")


def _split_thinking(content: str) -> tuple[str, str]:
    """Thinking opens the turn. Its first tag is missing where a template wrote that."""
    thinking, closed, words = content.partition("</think>")
    before, opened, inside = thinking.partition("<think>")
    if opened and not (closed or before.strip()):
        raise UnusableError("a turn's thinking never ends, so the turn may have been cut off. Remove the row")
    if not closed or (opened and before.strip()):
        return "", content
    return (inside if opened else thinking).strip(), words.lstrip("\n")
