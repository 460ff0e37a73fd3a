"""Made-up conversations, from which a chat template's habits are read."""

import json
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from cero.envs.tools import Call
from cero.errors import UserError
from cero.records import Chat

# Letters and digits pass through every template unchanged, and no text can guess these.
SAID, TOLD = (f"m{uuid.uuid4().hex}" for _ in range(2))
CALL_ID = "call00001"  # some templates insist on nine letters or digits
QUESTION = {"role": "user", "content": "?"}


class TemplateProbe:
    def __init__(self, render: Callable[..., str]) -> None:
        """`render` is as Templater's."""
        self._render = render
        self._closing = render([QUESTION], for_reply=False).rpartition("?")[2]
        # What the template writes of the model's turn after a user's.
        self.lead = render([QUESTION]).rpartition("?")[2].removeprefix(self._closing)

    @cached_property
    def lead_after_results(self) -> str:
        """Some templates open thinking only after a user's turn, or only after a tool's."""
        after = self.after_a_turn([{"role": "tool", "name": "probe", "content": TOLD}]).rpartition(TOLD)[2]
        return self.lead if after.endswith(self.lead) else after

    @cached_property
    def after_the_last_turn(self) -> str:
        whole = self._render([QUESTION, {"role": "assistant", "content": SAID}], for_reply=False)
        return whole.rpartition(SAID)[2]

    def written(self, call: Call) -> str:
        """How the template writes the model's part of a turn that makes this call."""
        turn = self._with_calls([call], [], for_reply=False).rpartition("?")[2].removeprefix(self._closing)
        return turn.removeprefix(self.lead.partition("<think>")[0])

    def after_a_turn(self, told: Sequence[Chat]) -> str:
        """All that follows the model's last word or argument, up to its next turn."""
        said = {"role": "assistant", "content": SAID}
        if told[0]["role"] != "tool":
            return self._render([QUESTION, said, *told]).rpartition(SAID)[2]
        # A template may take a result's name from the call that has its id.
        calls = [Call(message["name"], {"text": SAID}) for message in told if message["role"] == "tool"]
        try:
            whole = self._with_calls(calls, told)
        except UserError:  # it writes only one call in a turn
            whole = self._with_calls(calls[:1], told)
        if SAID not in whole:  # it leaves calls out, and expects them among the words
            whole = self._render([QUESTION, said, *told])
        return whole.rpartition(SAID)[2]

    def _with_calls(self, calls: Sequence[Call], told: Sequence[Chat], for_reply: bool = True) -> str:
        results = [m | {"tool_call_id": _call_id(min(n, len(calls) - 1))} for n, m in enumerate(told)]
        with suppress(UserError):  # DeepSeek's take arguments only as JSON text
            return self._render([QUESTION, calling(calls), *results], for_reply=for_reply)
        as_text = calling(calls, lambda arguments: json.dumps(arguments, ensure_ascii=False))
        return self._render([QUESTION, as_text, *results], for_reply=for_reply)


def calling(calls: Sequence[Call], shown: Callable[[dict[str, Any]], Any] = dict) -> Chat:
    functions = [{"name": call.name, "arguments": shown(call.arguments)} for call in calls]
    made = [{"type": "function", "id": _call_id(n), "function": each} for n, each in enumerate(functions)]
    return {"role": "assistant", "content": "", "tool_calls": made}


def _call_id(index: int) -> str:
    return f"{CALL_ID[:4]}{index + 1:05}"
