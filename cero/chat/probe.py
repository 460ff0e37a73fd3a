"""Conversations with marks for their texts, from which a chat template's habits are read."""

import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import takewhile

from cero.chat.message import Message, ToolCall
from cero.errors import UserError

# Letters and digits pass through every template unchanged, and no text can guess these.
SAID, TOLD = (f"m{uuid.uuid4().hex}" for _ in range(2))
QUESTION = Message("user", "?")
PLAIN_FIX = "Set environment.calls=plain, or set model.tokenizer to one whose template has tools"
REMEMBERED_SHAPES = 1024
Shape = tuple[tuple[str, bool, int], ...]  # of each message: its role, whether it has text, and its calls


class LeftOutError(UserError):
    """The chat template passes over a turn, a call or the tools."""


class TemplateProbe:
    def __init__(self, apply: Callable[..., str]) -> None:
        """`apply` is a ChatTemplate's, with any tools and variables bound."""
        self._apply = apply
        self._takes_each_system_message = lru_cache(REMEMBERED_SHAPES)(self._check_shape)

    @cached_property
    def lead(self) -> str:
        """What the template writes of the model's turn after a user's."""
        return self._apply([QUESTION]).rpartition("?")[2].removeprefix(self._closing)

    @cached_property
    def lead_after_results(self) -> str:
        """Some templates open thinking only after a user's turn, or only after a tool's."""
        after = self.after_a_turn([Message("tool", TOLD, name="probe")]).rpartition(TOLD)[2]
        return self.lead if after.endswith(self.lead) else after

    @cached_property
    def after_the_last_turn(self) -> str:
        return self._apply([QUESTION, Message("assistant", SAID)], for_reply=False).rpartition(SAID)[2]

    @cached_property
    def result_tags(self) -> set[str]:
        """The names of the tags that the template puts around a tool's result."""
        before, _, after = self.after_a_turn([Message("tool", TOLD, name="probe")]).partition(TOLD)
        return {name for name in re.findall(r"<(\w+)>", before) if f"</{name}>" in after}

    def fitted(self, messages: Sequence[Message], for_reply: bool) -> Sequence[Message]:
        """The messages in a form of which the template shows every turn. Raises if there is none."""
        shape = tuple((message.role, bool(message.content), len(message.calls)) for message in messages)
        if self._takes_each_system_message(shape, for_reply):
            return messages
        return _with_one_system_message(messages)

    def written(self, *calls: ToolCall) -> str:
        """How the template writes the model's part of a turn that makes these calls."""
        turn = self._with_calls(calls, [], for_reply=False).rpartition("?")[2].removeprefix(self._closing)
        return turn.removeprefix(self.lead.partition("<think>")[0])

    @cached_property
    def before_words(self) -> str:
        """What the template writes of a turn between its role and its words."""
        turn = self._apply([QUESTION, Message("assistant", SAID)], for_reply=False).rpartition("?")[2]
        return turn.removeprefix(self._closing).partition(SAID)[0]

    def after_a_turn(self, told: Sequence[Message]) -> str:
        """All that follows the model's last word or argument, up to its next turn."""
        said = Message("assistant", SAID)
        if told[0].role != "tool":
            return self._apply([QUESTION, said, *told]).rpartition(SAID)[2]
        # A template may take a result's name from the call that has its id.
        calls = [ToolCall(message.name or "", {"text": SAID}) for message in told if message.role == "tool"]
        try:
            whole = self._with_calls(calls, told)
        except UserError:  # it writes only one call in a turn
            whole = self._with_calls(calls[:1], told)
        if SAID not in whole:  # it leaves calls out, and expects them among the words
            whole = self._apply([QUESTION, said, *told])
        return whole.rpartition(SAID)[2]

    @cached_property
    def _closing(self) -> str:
        return self._apply([QUESTION], for_reply=False).rpartition("?")[2]

    def _with_calls(self, calls: Sequence[ToolCall], told: Sequence[Message], for_reply: bool = True) -> str:
        calling = Message(
            "assistant", calls=tuple(call._replace(id=call_id(n)) for n, call in enumerate(calls))
        )
        results = [replace(each, call_id=call_id(min(n, len(calls) - 1))) for n, each in enumerate(told)]
        return self._apply([QUESTION, calling, *results], for_reply=for_reply)

    def _check_shape(self, shape: Shape, for_reply: bool) -> bool:
        """False if all is shown only once the leading system messages are joined."""
        marked = _marked(shape)
        try:
            self._require_shown(marked, for_reply)
        except UserError:
            if _leading_system_messages(marked) < 2:
                raise
            self._require_shown(_with_one_system_message(marked), for_reply)
            return False
        return True

    def _require_shown(self, marked: Sequence[Message], for_reply: bool) -> None:
        """Words beside a call may be left out, as earlier thinking may. The model never sees those in use either."""
        shown = set(re.findall(rf"(?:{SAID}|{TOLD})\d+x", self._apply(marked, for_reply=for_reply)))
        for number, message in enumerate(marked, 1):
            if any(call.arguments["text"] not in shown for call in message.calls):
                raise LeftOutError(f"the prompt would lack the tool calls of message {number}. {PLAIN_FIX}.")
            if not message.calls and not shown.issuperset(message.content.split()):
                raise LeftOutError(
                    f"the chat template leaves out message {number}, whose role is {message.role}. Move its text "
                    "into another message, or set model.tokenizer to one whose template shows it."
                )


def call_id(index: int) -> str:
    """Some templates insist on nine letters or digits."""
    return f"call{index + 1:05}"


def _marked(shape: Shape) -> list[Message]:
    messages, made = [], 0
    for place, (role, has_text, count) in enumerate(shape):
        calls = tuple(
            ToolCall("probe", {"text": f"{SAID}{n}x"}, call_id(n)) for n in range(made, made + count)
        )
        made += count
        message = Message(role, f"{TOLD}{place}x" if has_text else "", calls=calls)
        if role == "tool":
            message = replace(message, name="probe", call_id=call_id(max(0, made - 1)))
        messages.append(message)
    return messages


def _leading_system_messages(messages: Sequence[Message]) -> int:
    return len(list(takewhile(lambda message: message.role == "system", messages)))


def _with_one_system_message(messages: Sequence[Message]) -> list[Message]:
    count = _leading_system_messages(messages)
    return [
        Message("system", "\n\n".join(message.content for message in messages[:count])),
        *messages[count:],
    ]
