"""Keeping text that spells a control token from becoming that token.

Such text is swapped for a placeholder before the chat template runs, and `encode` spells it out in ordinary tokens.
"""

import re
import unicodedata
import uuid
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cero.chat.message import Message, ToolCall
from cero.images import names

if TYPE_CHECKING:  # reading data must not load torch
    from cero.models.vision.vision import Vision

MARK = f"m{uuid.uuid4().hex}"
PLACEHOLDER = re.compile(rf"{MARK}([0-9a-f]+)x")


class Shield:
    def __init__(self, tokenizer: Any, vision: "Vision | None" = None) -> None:
        self._tokenizer, self._vision = tokenizer, vision
        self.controls: set[int] = set()
        self._of_turns: set[int] = set()  # those of them that open or close a turn
        added = tokenizer.added_tokens_decoder
        # Qwen does not call </tool_response> special, nor DeepSeek <｜User｜>, though they are.
        for number, token in added.items():
            if token.special or token.content.startswith(("<", "[", "｜")):
                self.controls.add(number)
            is_marked = token.special or token.content.startswith(("<|", "<｜"))
            if is_marked and "think" not in token.content.lower():
                self._of_turns.add(number)
        spellings = [re.escape(_folded(added[number].content)) for number in self.controls]
        self._spelling = re.compile("|".join(spellings))

    def observation(self, text: str) -> str:
        """For what a tool or a game says, in which no control token is meant."""
        return self._hidden(text, self.controls)

    def authored(self, value: Any) -> Any:
        """For a prompt, or any record within one. It may mean tags such as <think>, but never the end of a turn."""
        if isinstance(value, Mapping):
            return {self.authored(name): self.authored(inner) for name, inner in value.items()}
        if isinstance(value, list | tuple):
            return [self.authored(inner) for inner in value]
        return self._hidden(value, self._of_turns) if isinstance(value, str) else value

    def message(self, message: Message) -> Message:
        hide = self.observation if message.role == "tool" else self.authored
        return replace(
            message,
            content=hide(message.content),
            reasoning=self.authored(message.reasoning),
            calls=tuple(ToolCall(*self.authored(call)) for call in message.calls),
            call_id=self.authored(message.call_id),
            name=self.authored(message.name),
        )

    def spelled(self, token_ids: Sequence[int]) -> str:
        """With their special tokens, and with its mark where an image begins."""
        options = {"skip_special_tokens": False, "clean_up_tokenization_spaces": False}
        pieces, done = [], 0
        for name, places in names.images_among(token_ids) if self._vision else ():
            pieces += [self._tokenizer.decode(token_ids[done : places[0]], **options), name.mark]
            done = places[-1] + 1
        return "".join(pieces) + self._tokenizer.decode(token_ids[done:], **options)

    def encode_all(self, texts: Sequence[str]) -> list[list[int]]:
        """As `encode`, but quicker for many."""
        options = {"add_special_tokens": False, "return_attention_mask": False, "verbose": False}
        batch = self._tokenizer(list(texts), **options)["input_ids"] if texts else []
        return [
            self.encode(text) if MARK in text or self._has_images(text) else ids
            for text, ids in zip(texts, batch, strict=True)
        ]

    def encode(self, rendered: str) -> list[int]:
        if self._vision and self._has_images(rendered):
            return self._vision.token_ids(rendered, self._encode_text)
        return self._encode_text(rendered)

    def _has_images(self, text: str) -> bool:
        return bool(self._vision and names.MARK.search(text))

    def _encode_text(self, rendered: str) -> list[int]:
        tokens = []
        for place, piece in enumerate(PLACEHOLDER.split(rendered)):
            is_hidden = place % 2
            tokens += self._as_text(bytes.fromhex(piece).decode()) if is_hidden else self._plain(piece)
        return tokens

    def _hidden(self, text: str, unwanted: Collection[int]) -> str:
        text = text.encode(errors="replace").decode()
        if not self._spelling.search(_folded(text)):  # which spares most texts a second tokenising
            return text
        encoded = self._tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
        pieces, done = [], 0
        for token, (start, end) in zip(encoded["input_ids"], encoded["offset_mapping"], strict=True):
            if token in unwanted and token != self._tokenizer.unk_token_id:
                pieces += [text[done:start], f"{MARK}{text[start:end].encode().hex()}x"]
                done = end
        return "".join(pieces) + text[done:]

    def _as_text(self, text: str) -> list[int]:
        tokens, half = self._plain(text), len(text) // 2
        if not half or self.controls.isdisjoint(tokens):
            return tokens
        return self._as_text(text[:half]) + self._as_text(text[half:])

    def _plain(self, text: str) -> list[int]:
        return self._tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]


def _folded(text: str) -> str:
    """A tokenizer may match a control token after it has normalised the text."""
    return unicodedata.normalize("NFKC", text).casefold()
