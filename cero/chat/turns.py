"""The tokens that stand between the model's turns. No sampled token is ever turned into tokens again."""

import re
from collections.abc import Sequence
from functools import cache, cached_property, lru_cache

from cero.chat.message import Message
from cero.chat.probe import PLAIN_FIX, TOLD, TemplateProbe
from cero.chat.shield import Shield
from cero.errors import UserError

REMEMBERED = 256


class Turns:
    def __init__(
        self,
        probe: TemplateProbe,
        shield: Shield,
        stop_ids: Sequence[int],
        stop: re.Pattern[str],
        is_chat: bool,
    ) -> None:
        """`stop` matches the text of any of the `stop_ids`."""
        self._probe, self._shield, self._is_chat = probe, shield, is_chat
        self._stop_ids, self._stop = stop_ids, stop
        self._between_tokens = lru_cache(REMEMBERED)(self._between)  # games repeat their replies
        self._names_the_role = cache(self._end_names_the_role)
        self.obstacle = cache(self._obstacle)

    def between(self, last_token: int, told: Sequence[Message]) -> list[int]:
        """From the end of a turn to the start of the next."""
        tokens = self._between_tokens(
            tuple(Message(each.role, each.content, name=each.name) for each in told)
        )
        # A turn that ended at a stop string still needs its end token.
        has_its_end = self._is_chat and last_token in self._stop_ids
        if has_its_end and last_token != tokens[0]:
            has_its_end = not self._names_the_role(told[0].role)
        return tokens[1:] if has_its_end else list(tokens)

    def require(self, role: str) -> None:
        if cause := self.obstacle(role):
            raise UserError(f"{cause}.")

    def _obstacle(self, role: str) -> str:
        """Why no message in this role can follow a turn, if none can."""
        try:
            closing, is_shown = self._before(role)
        except UserError as error:
            return str(error).rstrip(".")
        if not self._is_chat or (is_shown and self._from_its_end(closing, role)):
            return ""
        fix = PLAIN_FIX if role == "tool" else "Set data.template=plain"
        if is_shown and not self._shield.controls.isdisjoint(self._shield.encode(closing)):
            fix += f". If a token of {closing!r:.80} ends a turn, add it to the model's `eos_token_id`"
        return f"the chat template cannot end a turn and go on with a {role}'s message. {fix}"

    def _between(self, told: tuple[Message, ...]) -> list[int]:
        """Cut out of a probe, since a template may rewrite the real conversation's earlier turns."""
        hide = self._shield.observation
        # A name too may be the model's own words.
        shown = [Message(each.role, hide(each.content), name=each.name and hide(each.name)) for each in told]
        text = self._probe.after_a_turn(shown)
        if self._is_chat:
            text = self._from_its_end(text, told[0].role) or text
        return self._shield.encode(text)

    def _before(self, role: str) -> tuple[str, bool]:
        """What stands between a turn and a message's text, and whether the template shows that text."""
        message = Message(role, TOLD, name="probe" if role == "tool" else None)
        closing, told, _ = self._probe.after_a_turn([message]).partition(TOLD)
        return closing, bool(told)

    def _from_its_end(self, text: str, role: str) -> str:
        """What follows a turn, from the token that ends it. Empty if there is none."""
        # gpt-oss stops at a token that its template writes only after the last turn, and replaces elsewhere.
        if role != "tool" and self._end_is_replaced:
            return text
        end = self._stop.search(text)
        return text[end.start() :] if end else ""

    @cached_property
    def _end_is_replaced(self) -> bool:
        closing, _ = self._before("user")
        if self._stop.search(closing) or not self._stop.match(self._probe.after_the_last_turn):
            return False
        tokens = self._shield.encode(closing)
        return len(self._shield.controls.intersection(tokens)) > 1 and tokens[0] in self._shield.controls

    def _end_names_the_role(self, role: str) -> bool:
        """As GLM's `<|observation|>` does. No other stop token can then stand in for it."""
        closing = self._from_its_end(self._before(role)[0], role)
        if role != "tool":
            return not self._shield.spelled(self._shield.encode(closing)[1:]).strip()
        before_a_user = self._from_its_end(self._before("user")[0], "user")
        return self._shield.encode(closing)[:1] != self._shield.encode(before_a_user)[:1]
