"""The one way from messages to a model's tokens, and from its tokens back to a message."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any

from cero.chat.form_choice import find_form
from cero.chat.forms import Form, ParsedTurn, with_later_thinking_as_words
from cero.chat.message import Message, ToolCall
from cero.chat.plain_calls import parse_plain_calls, plain_call, with_plain_calls
from cero.chat.probe import PLAIN_FIX, QUESTION, LeftOutError, TemplateProbe
from cero.chat.shield import Shield
from cero.chat.template import ChatTemplate
from cero.chat.thinking import MARKERS, split_sampled
from cero.chat.tools import ANY_TOOL, Schema, ToolOffer, offer_of, parameters_by_name
from cero.chat.turns import Turns
from cero.config.data import DataConfig
from cero.errors import UserError
from cero.grading.thinking import CLOSING, after_thinking, ends_in_thinking

if TYPE_CHECKING:  # reading data must not load torch
    from cero.models.source import ModelSource

REMEMBERED_VARIANTS = 256
CHUNK_CHARACTERS, TOKENS_AT_A_CUT = 1 << 16, 16


class Renderer:
    """For one model, under one task's settings. `using` gives one with other tools or template variables."""

    def __init__(self, source: "ModelSource", config: DataConfig, calls: str = "template") -> None:
        """`calls` is a value of `environment.calls`."""
        self.source, self.tokenizer, self.calls = source, source.tokenizer, calls
        self.template = ChatTemplate(
            source.tokenizer, config, source.vision.family.placeholder if source.vision else ""
        )
        self.is_chat = self.template.is_chat
        self.shield = Shield(source.tokenizer, source.vision)
        self.spelled = self.shield.spelled
        self.stop = re.compile("|".join(re.escape(self.spelled([token])) for token in source.stop_ids))
        # A chat template writes its own special tokens. Plain text gets the tokenizer's BOS but no EOS.
        bos = [self.tokenizer.bos_token_id]
        self._bos = bos if not self.is_chat and self.tokenizer("a")["input_ids"][:1] == bos else []
        self._first = self
        self._variants = lru_cache(REMEMBERED_VARIANTS)(self._variant)
        self._bind((), {})

    def using(
        self, tools: Sequence[Schema] | None = None, variables: Mapping[str, Any] | None = None
    ) -> "Renderer":
        """What is not given stays as it is. Raises if the model would never hear of the tools."""
        settings = [
            self.tools if tools is None else tools,
            self.variables if variables is None else variables,
        ]
        return self._variants(json.dumps(settings, default=str))

    def text(self, messages: Sequence[Message], *, for_reply: bool = True) -> str:
        """Only `encode` can turn this into tokens, since text that spells a control token is hidden in it.

        If it is `for_reply`, a last turn of the assistant's is a prefill. Raises if a turn would be left out.
        """
        # Plain messages may be templated already.
        shown = [
            self.shield.message(each) if self.is_chat or each.role == "tool" else each for each in messages
        ]
        return self.apply(self.probe.fitted(self.as_written(shown), for_reply), for_reply=for_reply)

    def encode(self, texts: Sequence[str]) -> list[list[int]]:
        batch = self.shield.encode_all(texts)
        return [ids if ids[:1] == self._bos else self._bos + ids for ids in batch]

    def prompt_ids(self, messages: Sequence[Message]) -> list[int]:
        return self.encode([self.text(messages)])[0]

    def opening_ids(self, messages: Sequence[Message]) -> list[int]:
        """As `prompt_ids`, but remembered, since a group's episodes open alike."""
        has_calls = any(message.calls for message in messages)  # which cannot be a key
        return self.prompt_ids(messages) if has_calls else list(self._openings(tuple(messages)))

    def surely_exceeds(self, messages: Sequence[Message], most_tokens: int) -> bool:
        """Whether they are far too long for a prompt. It takes no longer for a huge text than for one at the limit."""
        size = sum(len(each.content) + len(each.reasoning) + len(repr(each.calls)) for each in messages)
        if size + self._offer_size <= CHUNK_CHARACTERS:
            return False
        text = self.apply(self.probe.fitted(self.as_written(messages), False), for_reply=False)
        return self.text_exceeds(text, most_tokens)

    def text_exceeds(self, text: str, most_tokens: int) -> bool:
        """Tokenising a huge text takes gigabytes, so this counts it in pieces and stops at the limit."""
        if len(text) <= max(CHUNK_CHARACTERS, most_tokens):
            return False
        tokens = 0
        for start in range(0, len(text), CHUNK_CHARACTERS):
            piece = text[start : start + CHUNK_CHARACTERS].encode(errors="replace").decode()
            tokens += len(self.shield.encode(piece)) - TOKENS_AT_A_CUT
            if tokens > most_tokens:
                return True
        return False

    def as_written(self, messages: Sequence[Message]) -> Sequence[Message]:
        return with_plain_calls(messages) if self.calls == "plain" else messages

    def without_result_tags(self, messages: Sequence[Message]) -> list[Message]:
        """Some data sets put the very tags around a result that the template adds."""
        bare = []
        for message in messages:
            tag = re.match(r"\s*<(\w+)>", message.content) if message.role == "tool" else None
            if tag is None or self.calls == "plain" or tag[1] not in self.probe.result_tags:
                bare.append(message)
                continue
            block = re.compile(rf"<{tag[1]}>\s*(.*?)\s*</{tag[1]}>", re.DOTALL)
            results = (
                [message.content]
                if block.sub("", message.content).strip()
                else block.findall(message.content)
            )
            bare += [replace(message, content=result) for result in results]
        return bare

    def lead_after(self, role: str) -> str:
        """What the template writes of the model's turn after a message in this role."""
        return self.probe.lead_after_results if role == "tool" and self.calls != "plain" else self.probe.lead

    def require_tool_turns(self) -> None:
        """Refuses a template under which calls could not be read, or their results not be given."""
        self.turns.require("user" if self.calls == "plain" else "tool")
        if self.calls != "plain":
            _ = self.form

    def parse_calls(self, lead: str, text: str, tools: Sequence[Schema]) -> ParsedTurn:
        """`text` is a sampled turn with its special tokens, and `lead` what the prompt had of that turn."""
        parameters = parameters_by_name(tools)

        def parse(turn: str) -> ParsedTurn:
            if self.calls != "plain":
                return self.form.read(lead, turn, parameters)
            return parse_plain_calls(
                after_thinking(self.stop.sub("", turn), ends_in_thinking(lead)), parameters
            )

        return with_later_thinking_as_words(parse, text)

    def split_thinking(self, lead: str, text: str) -> tuple[str, str]:
        """A sampled turn's thinking and its words."""
        return split_sampled(text, ends_in_thinking(lead), self._first._own_markers)

    @cached_property
    def thinking_markers(self) -> tuple[str, str]:
        """Both are empty for a model that has none."""
        return next((pair for pair in MARKERS if pair[0] in self._first._own_markers), ("", ""))

    @property
    def before_words(self) -> str:
        """What the model writes between any thinking and its words, such as the name of a channel."""
        before = self._after_thinking(self.probe.before_words)
        return before if self.is_chat and CLOSING.fullmatch(before) else ""

    def written_calls(self, calls: Sequence[ToolCall]) -> str:
        """What the model writes to make them, from the end of any thinking up to its end token."""
        if self.calls == "plain":
            return "\n".join(map(plain_call, calls))
        written = self.probe.written(*calls)
        if calls[0].name not in written and self.form.token:  # the template leaves calls out
            closing = self.form.token.replace("start", "end")
            return f"{self.form.token}[{', '.join(map(plain_call, calls))}]{closing}"
        ends = "|".join(filter(None, [self.stop.pattern, *map(re.escape, self.form.ends)]))
        return re.split(ends, self._after_thinking(written))[0].rstrip().lstrip("\n")

    def _after_thinking(self, turn: str) -> str:
        opening, closing = self.thinking_markers
        role = self.probe.lead.partition(opening)[0] if opening else self.probe.lead
        turn = turn.removeprefix(role)
        return turn.rpartition(closing)[2] if closing else turn

    @property
    def form(self) -> Form:
        """In which the template writes a call."""
        return self._first._form

    @cached_property
    def _form(self) -> Form:
        # Some tokenizers have a second template, which they use only if there are tools.
        probe = TemplateProbe(partial(self.template.apply, offer=offer_of([ANY_TOOL], "template")))
        return find_form(self.tokenizer, probe, self.template.name)

    @cached_property
    def _own_markers(self) -> str:
        return f"{self.tokenizer.chat_template} {list(self.tokenizer.get_added_vocab())}"

    def _variant(self, settings: str) -> "Renderer":
        tools, variables = json.loads(settings)
        if tools and self._obstacle_to_tools:
            raise LeftOutError(self._obstacle_to_tools)
        variant = copy(self)
        variant._bind(tools, variables)
        return variant

    def _bind(self, tools: Sequence[Schema], variables: dict[str, Any]) -> None:
        self.tools, self.variables = tuple(tools), variables
        self.offer = offer_of(tools, self.calls)
        self._offer_size = len(repr(self.offer))
        shown = ToolOffer(
            tuple(self.shield.authored(self.offer.schemas)), self.shield.authored(self.offer.notice)
        )
        self.apply = partial(self.template.apply, offer=shown, variables=self.shield.authored(variables))
        self._openings = lru_cache(REMEMBERED_VARIANTS)(self.prompt_ids)
        self.probe = TemplateProbe(self.apply)
        self.turns = Turns(self.probe, self.shield, self.source.stop_ids, self.stop, self.is_chat)

    @cached_property
    def _obstacle_to_tools(self) -> str:
        if not self.is_chat and self.calls != "plain":
            return f"no chat template is in use, so the model would never hear of the tools. {PLAIN_FIX}."
        if ANY_TOOL["name"] in self.template.apply([QUESTION], offer=offer_of([ANY_TOOL], self.calls)):
            return ""
        fix = PLAIN_FIX
        with suppress(UserError):
            _ = self.form
            fix = "It does write calls, so set environment.calls=listed, or else environment.calls=plain"
        return f"{self.template.name} ignores tools, so the model would never hear of them. {fix}."
