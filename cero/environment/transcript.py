"""The tokens that stand before and between the model's turns. No sampled token is ever turned into tokens again."""

import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from cero.environment.calls import PLAIN_MEND
from cero.environment.tools import Call
from cero.errors import UserError
from cero.records import Chat

# Letters and digits pass through every template unchanged, and no text can guess these.
SAID, TOLD, HIDDEN = (f"m{uuid.uuid4().hex}" for _ in range(3))
CALL_ID = "call00001"  # some templates insist on nine letters or digits
REMEMBERED = 256
QUESTION = {"role": "user", "content": "?"}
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
        added = tokenizer.added_tokens_decoder.items()
        # Qwen does not call </tool_response> special, though it is.
        self._controls = {number for number, token in added if token.special or token.content[:1] in "<["}
        # A group's episodes open alike, and games repeat their replies.
        self._opening_tokens = lru_cache(REMEMBERED)(self._opening)
        self._between_tokens = lru_cache(REMEMBERED)(self._between)
        self._closing = template.render([QUESTION], for_reply=False).rpartition("?")[2]
        # What the template writes of each of the model's turns.
        self.lead = template.render([QUESTION]).rpartition("?")[2].removeprefix(self._closing)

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

    def between(self, last_token: int, told: Sequence[Chat]) -> list[int]:
        """From the end of a turn to the start of the next."""
        # A turn that ended at a stop string still needs its end token.
        return self._between_tokens(_frozen(told))[self._template.is_chat and last_token in self._stop_ids :]

    def require_turns(self, role: str, name: str = "") -> None:
        closing, told, _ = self._after_a_turn([{"role": role, "name": name, "content": TOLD}]).partition(TOLD)
        if self._template.is_chat and not (told and self._stop.search(closing)):
            mend = PLAIN_MEND if role == "tool" else "Set data.template=plain"
            raise UserError(f"the chat template cannot end a turn and go on with a {role}'s message. {mend}.")

    def written(self, call: Call) -> str:
        """How the template writes the model's part of a turn that makes this call."""
        whole = self._template.render([QUESTION, _calling(call)], for_reply=False)
        return (
            whole.rpartition("?")[2]
            .removeprefix(self._closing)
            .removeprefix(self.lead.partition("<think>")[0])
        )

    def _opening(self, messages: Frozen, separator: str, observation: str) -> list[int]:
        hidden: list[str] = []
        joined = _joined(list(map(dict, messages)), separator, self._shielded(observation, hidden))
        return self._template.with_bos(self._tokens(self._template.render(joined), hidden))

    def _between(self, told: Frozen) -> list[int]:
        """Cut out of a made-up conversation, since a template may rewrite the real one's earlier turns."""
        hidden: list[str] = []
        # A name too may be the model's own words.
        messages = [
            {key: text if key == "role" else self._shielded(text, hidden) for key, text in each}
            for each in told
        ]
        text = self._after_a_turn(messages)
        end = self._stop.search(text) if self._template.is_chat else None
        return self._tokens(text[end.start() if end else 0 :], hidden)

    def _after_a_turn(self, told: Sequence[Chat]) -> str:
        said = {"role": "assistant", "content": SAID}
        if told[0]["role"] == "tool":
            said = _calling(Call(told[0]["name"], {"text": SAID}))
            told = [message | {"tool_call_id": CALL_ID} for message in told]
        return self._template.render([QUESTION, said, *told]).rpartition(SAID)[2]

    def _shielded(self, text: str, hidden: list[str]) -> str:
        """Whatever would become a control token moves to `hidden`, and leaves its number behind."""
        text = text.encode(errors="replace").decode()
        encoded = self._tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
        for token, (start, end) in reversed(
            list(zip(encoded["input_ids"], encoded["offset_mapping"], strict=True))
        ):
            if token in self._controls and token != self._tokenizer.unk_token_id:
                hidden.append(text[start:end])
                text = f"{text[:start]}{HIDDEN}{len(hidden) - 1}x{text[end:]}"
        return text

    def _tokens(self, text: str, hidden: Sequence[str]) -> list[int]:
        pieces = enumerate(re.split(rf"{HIDDEN}(\d+)x", text))
        return [
            t
            for n, piece in pieces
            for t in (self._as_text(hidden[int(piece)]) if n % 2 else self._encode(piece))
        ]

    def _as_text(self, text: str) -> list[int]:
        tokens, half = self._encode(text), len(text) // 2
        if not half or self._controls.isdisjoint(tokens):
            return tokens
        return self._as_text(text[:half]) + self._as_text(text[half:])

    def _encode(self, text: str) -> list[int]:
        return self._tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]


def _frozen(messages: Sequence[Chat]) -> Frozen:
    return tuple(tuple(message.items()) for message in messages)


def _joined(messages: Sequence[Chat], separator: str, text: str) -> list[Chat]:
    joined = list(map(dict, messages))
    asked = next(message for message in reversed(joined) if message["role"] == "user")
    asked["content"] = separator.join(filter(None, [asked["content"], text]))
    return joined


def _calling(call: Call) -> Chat:
    function = {"name": call.name, "arguments": call.arguments}
    return {
        "role": "assistant",
        "content": "",
        "tool_calls": [{"type": "function", "id": CALL_ID, "function": function}],
    }
