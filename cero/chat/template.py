"""A tokenizer's chat template under a run's settings: from messages to text."""

import json
import re
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from jinja2 import TemplateError

from cero.chat.clock import CLOCK, DEFAULT_DATE, formatted
from cero.chat.content import ContentForm, content_form, in_form
from cero.chat.message import Chat, Message, prefill_of
from cero.chat.thinking import CLOSING_TAG, OPENING_TAG, reply_start
from cero.chat.tools import ToolOffer
from cero.config.data import DataConfig
from cero.errors import UserError

HIDDEN_TAG = f"m{uuid.uuid4().hex}"  # Qwen3's template would cut a reply at any closing tag
NO_OFFER = ToolOffer()
# These would be taken as arguments of the tokenizer's apply_chat_template, or hide what it gives the template.
NOT_VARIABLES = {
    *("self", "conversation", "conversations", "messages", "tools", "documents", "chat_template", "tokenize"),
    *("add_generation_prompt", "continue_final_message", "padding", "truncation", "max_length"),
    *("return_tensors", "return_dict", "return_assistant_tokens_mask", "tokenizer_kwargs"),
}


class ChatTemplate:
    """Without one, or under `data.template=plain`, the messages' texts follow one another."""

    def __init__(self, tokenizer: Any, config: DataConfig, placeholder: str = "") -> None:
        """`placeholder` is what the model's own template writes for an image."""
        self._tokenizer, self.config, self._placeholder = tokenizer, config, placeholder
        if config.template == "chat" and not tokenizer.chat_template:
            raise UserError("data.template is chat, but the tokenizer has no chat template. Set it to plain.")
        self.is_chat = config.template != "plain" and bool(tokenizer.chat_template)
        for variable in config.chat_template_kwargs:
            if not self.reads(variable):
                cause = "the chat template does not use it" if self.is_chat else "no chat template is in use"
                raise UserError(f"data.chat_template_kwargs sets {variable!r}, but {cause}. Remove it.")
        if config.date and not self.reads(CLOCK):
            raise UserError(
                "data.date is set, but no chat template asks for today's date. Remove it. A template's own "
                "variable, such as Llama 3.1's date_string, goes in data.chat_template_kwargs."
            )

    @property
    def name(self) -> str:
        path = getattr(self._tokenizer, "name_or_path", "")
        return f"the chat template of {path}" if path else "the chat template"

    def reads(self, variable: str) -> bool:
        return self.is_chat and variable in str(self._tokenizer.chat_template)

    def apply(
        self,
        messages: Sequence[Message],
        *,
        for_reply: bool = True,
        offer: ToolOffer = NO_OFFER,
        variables: Mapping[str, Any] | None = None,
    ) -> str:
        """If it is `for_reply`, a last turn of the assistant's is a prefill."""
        if offer.notice:
            messages = _with_notice(messages, offer.notice)
        if any(map(_has_a_speaker, messages)) and not self._shows_names:
            messages = list(map(_with_its_speaker, messages))
        prefill = prefill_of(messages) if for_reply and self.is_chat else ""
        if prefill.startswith(OPENING_TAG):  # a template would put thinking of its own before it
            lead = self.apply(messages[:-1], offer=offer if offer.schemas else NO_OFFER, variables=variables)
            return re.sub(rf"{OPENING_TAG}\s*({CLOSING_TAG}\s*)?\Z", "", lead) + prefill
        if not self.is_chat:
            return "\n\n".join(message.content for message in messages)
        options = dict(variables or {})
        if offer.schemas:
            options["tools"] = list(offer.schemas)
        try:
            text = self._text(messages, for_reply, options)
        except UserError:
            if not any(message.calls for message in messages):
                raise
            # DeepSeek's templates take arguments only as JSON text.
            text = self._text(list(map(_with_arguments_as_text, messages)), for_reply, options)
        return text.replace(self.default_system, "", 1) if self.config.system_prompt == "" else text

    @cached_property
    def _shows_names(self) -> bool:
        return self.is_chat and "⟦1⟧" in self._text([Message("user", "?", name="⟦1⟧")], False, {})

    @cached_property
    def default_system(self) -> str:
        """What the template writes by itself between the BOS and the user's first turn."""
        if not self.is_chat:
            return ""
        turns = [Message("user", "⟦1⟧"), Message("assistant", "⟦2⟧"), Message("user", "⟦3⟧")]
        try:
            two, three = self._text(turns[:2], False, {}), self._text(turns, False, {})
        except UserError:  # it takes one turn only, so its turns cannot be told apart
            return ""
        opening = three.partition("⟦2⟧")[2].partition("⟦3⟧")[0].removeprefix(two.partition("⟦2⟧")[2])
        preamble = three.partition("⟦1⟧")[0]
        if not opening.strip() or not preamble.endswith(opening):
            return ""
        bos = self._tokenizer.bos_token or ""
        # Where every turn opens with the BOS, the first one is a part of the system message.
        return preamble.removesuffix(opening).removeprefix("" if opening.lstrip().startswith(bos) else bos)

    @cached_property
    def _content_form(self) -> ContentForm:
        return content_form(self._tokenizer, self._placeholder)

    def _text(self, messages: Sequence[Message], for_reply: bool, options: dict[str, Any]) -> str:
        prefill = prefill_of(messages) if for_reply else ""
        chats, marks = in_form(list(map(_for_the_template, messages)), self._content_form)
        clock = {CLOCK: partial(formatted, self.config.date or DEFAULT_DATE)} if self.reads(CLOCK) else {}
        try:
            text = self._tokenizer.apply_chat_template(
                chats,
                tokenize=False,
                add_generation_prompt=for_reply and not prefill,
                continue_final_message=bool(prefill),
                **(clock | self.config.chat_template_kwargs | options),
            )
        except (TemplateError, TypeError) as error:
            roles = [message.role for message in messages]
            raise UserError(
                f"the chat template refuses messages with the roles {roles}: {error}. "
                'Check data.chat_template_kwargs, or set data.system_prompt="" or data.template=plain.'
            ) from error
        except ValueError as error:
            if not prefill:
                raise
            raise UserError(
                f"the chat template rewrites the prefill {prefill!r:.60}, so the model cannot continue it. "
                "Change or remove the prefill, or set data.template=plain."
            ) from error
        for mark in marks:
            text = text.replace(self._placeholder, mark, 1)
        return text.replace(HIDDEN_TAG, CLOSING_TAG)


def _has_a_speaker(message: Message) -> bool:
    """The model's own name, and a tool's, tell it nothing."""
    return message.role in ("system", "user") and message.name not in (None, message.role)


def _with_its_speaker(message: Message) -> Message:
    return Message(message.role, f"{message.name}: {message.content}") if _has_a_speaker(message) else message


def _for_the_template(message: Message) -> Chat:
    shown = message.as_dict()
    if message.role == "assistant":
        start = reply_start(message.content)
        shown["content"] = message.content[:start] + message.content[start:].replace(CLOSING_TAG, HIDDEN_TAG)
    # gpt-oss has a name of its own for it, and refuses it beside both words and calls.
    if message.reasoning and not (message.content and message.calls):
        shown["thinking"] = message.reasoning
    return shown


def _with_notice(messages: Sequence[Message], notice: str) -> list[Message]:
    if messages[0].role == "system":
        return [Message("system", f"{messages[0].content}\n\n{notice}"), *messages[1:]]
    return [Message("system", notice), *messages]


def _with_arguments_as_text(message: Message) -> Message:
    calls = []
    for call in message.calls:
        text = (
            call.arguments
            if isinstance(call.arguments, str)
            else json.dumps(call.arguments, ensure_ascii=False)
        )
        calls.append(call._replace(arguments=text))
    return replace(message, calls=tuple(calls))
