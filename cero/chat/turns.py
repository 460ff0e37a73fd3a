"""The tokens that stand before and between the model's turns. No sampled token is ever turned into tokens again."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from cero.chat.calls import PLAIN_MEND
from cero.chat.probe import TOLD, TemplateProbe
from cero.chat.shield import Shield
from cero.envs.tools import Call
from cero.errors import UserError
from cero.records import Chat, ToolOffer

REMEMBERED = 256
Frozen = tuple[tuple[tuple[str, str], ...], ...]  # messages, as a key


@dataclass(frozen=True)
class Template:
    render: Callable[..., str]  # as Templater's
    with_bos: Callable[[list[int]], list[int]]
    is_chat: bool
    without_tools: Callable[..., str] | None = None  # `render`, were no tools offered


class Transcript:
    def __init__(self, tokenizer: Any, stop_ids: Sequence[int], template: Template) -> None:
        self._tokenizer, self._stop_ids, self._template = tokenizer, stop_ids, template
        self._stop = re.compile("|".join(re.escape(self.spelled([token])) for token in stop_ids))
        self._shield = Shield(tokenizer)
        # A group's episodes open alike, and games repeat their replies.
        self._opening_tokens = lru_cache(REMEMBERED)(self._opening)
        self._between_tokens = lru_cache(REMEMBERED)(self._between)
        self._made_up = TemplateProbe(template.render)
        self._names_the_role = lru_cache(None)(self._end_names_the_role)
        # What the template writes of the model's turn after a user's.
        self.lead = self._made_up.lead

    def lead_after(self, role: str) -> str:
        return self._made_up.lead_after_results if role == "tool" else self.lead

    def spelled(self, token_ids: Sequence[int]) -> str:
        return self._tokenizer.decode(
            token_ids, skip_special_tokens=False, clean_up_tokenization_spaces=False
        )

    def visible(self, text: str) -> str:
        return self._stop.sub("", text)

    def opening(
        self, messages: Sequence[Chat], separator: str, observation: str
    ) -> tuple[list[Chat], list[int]]:
        """The observation joins the user's last turn."""
        has_calls = any("tool_calls" in message for message in messages)  # which cannot be a key
        tokens = (self._opening if has_calls else self._opening_tokens)(
            _frozen(messages), separator, observation
        )
        return _joined(messages, separator, observation), list(tokens)

    def whole(self, messages: Sequence[Chat], offer: ToolOffer, of_the_prompt: Sequence[Chat]) -> list[int]:
        """Up to the model's next turn. A user's message that is not `of_the_prompt` is an observation."""
        shown = []
        for message in messages:
            if message["role"] == "user" and message not in of_the_prompt:
                message = message | {"content": self._shield.observation(message["content"])}
            # Plain messages may be templated already.
            is_guarded = self._template.is_chat or message["role"] == "tool"
            shown.append(self._shield.message(message) if is_guarded else message)
        offer = ToolOffer(tuple(self._shield.authored(offer.schemas)), self._shield.authored(offer.notice))
        if messages[-1]["role"] == "assistant":  # which is no prefill
            text = self._template.render(shown, for_reply=False, offer=offer) + self.lead
        else:
            text = self._template.render(shown, offer=offer)
        return self._template.with_bos(self._shield.encode(text))

    def between(self, last_token: int, told: Sequence[Chat]) -> list[int]:
        """From the end of a turn to the start of the next."""
        tokens = self._between_tokens(_frozen(told))
        # A turn that ended at a stop string still needs its end token.
        has_its_end = self._template.is_chat and last_token in self._stop_ids
        if has_its_end and last_token != tokens[0]:
            has_its_end = not self._names_the_role(told[0]["role"])
        return tokens[has_its_end:]

    def require_turns(self, role: str, name: str = "") -> None:
        closing, told = self._before(role, name)
        if self._template.is_chat and not (told and self._from_its_end(closing, role)):
            mend = PLAIN_MEND if role == "tool" else "Set data.template=plain"
            if told and not self._shield.controls.isdisjoint(self._shield.encode(closing)):
                mend += f". If a token of {closing!r:.80} ends a turn, add it to the model's `eos_token_id`"
            raise UserError(f"the chat template cannot end a turn and go on with a {role}'s message. {mend}.")

    def written(self, call: Call) -> str:
        """How the template writes the model's part of a turn that makes this call."""
        return self._made_up.written(call)

    def _opening(self, messages: Frozen, separator: str, observation: str) -> list[int]:
        shown = list(map(dict, messages))
        if self._template.is_chat:  # a plain prompt may be templated already
            shown = list(map(self._shield.message, shown))
        joined = _joined(shown, separator, self._shield.observation(observation))
        return self._template.with_bos(self._shield.encode(self._template.render(joined)))

    def _between(self, told: Frozen) -> list[int]:
        """Cut out of a made-up conversation, since a template may rewrite the real one's earlier turns."""
        # A name too may be the model's own words.
        messages = [
            {key: text if key == "role" else self._shield.observation(text) for key, text in each}
            for each in told
        ]
        text = self._made_up.after_a_turn(messages)
        if self._template.is_chat:
            text = self._from_its_end(text, messages[0]["role"]) or text
        return self._shield.encode(text)

    def _before(self, role: str, name: str = "probe") -> tuple[str, bool]:
        """What stands between a turn and a message's text, and whether the template shows that text."""
        message = {"role": role, "name": name, "content": TOLD}
        closing, told, _ = self._made_up.after_a_turn([message]).partition(TOLD)
        return closing, bool(told)

    def _from_its_end(self, text: str, role: str) -> str:
        """What follows a turn, from the token that ends it. Empty if there is none."""
        # gpt-oss stops at a token that its template writes only after the last turn, and replaces elsewhere.
        if role != "tool" and self._end_is_replaced:
            return text
        return text[end.start() :] if (end := self._stop.search(text)) else ""

    @cached_property
    def _end_is_replaced(self) -> bool:
        closing, _ = self._before("user")
        return (
            not self._stop.search(closing)
            and bool(self._stop.match(self._made_up.after_the_last_turn))
            and len(self._shield.controls.intersection(tokens := self._shield.encode(closing))) > 1
            and tokens[0] in self._shield.controls
        )

    def _end_names_the_role(self, role: str) -> bool:
        """As GLM's `<|observation|>` does. No other stop token can then stand in for it."""
        tokens = self._shield.encode(self._from_its_end(self._before(role)[0], role))
        if role != "tool":
            return not self.spelled(tokens[1:]).strip()
        return tokens[:1] != self._shield.encode(self._from_its_end(self._before("user")[0], "user"))[:1]


def _frozen(messages: Sequence[Chat]) -> Frozen:
    return tuple(tuple(message.items()) for message in messages)


def _joined(messages: Sequence[Chat], separator: str, text: str) -> list[Chat]:
    joined = list(map(dict, messages))
    asked = next(message for message in reversed(joined) if message["role"] == "user")
    asked["content"] = separator.join(filter(None, [asked["content"], text]))
    return joined
