"""From conversations to token ids."""

from collections.abc import Sequence
from typing import Any

from cero.config.data import DataConfig
from cero.data.problems import Entry, counted
from cero.data.schemas import Message
from cero.errors import UserError
from cero.records import Prompt

THINK, END_THINK = "<think>", "</think>"


class Templater:
    def __init__(self, tokenizer: Any, config: DataConfig) -> None:
        self._tokenizer, self._config = tokenizer, config
        if config.template == "chat" and not tokenizer.chat_template:
            raise UserError("data.template is chat, but the tokenizer has no chat template. Set it to plain.")
        self.chat = config.template != "plain" and bool(tokenizer.chat_template)
        for variable in config.chat_template_kwargs:
            if not self.chat or variable not in str(tokenizer.chat_template):
                cause = "the chat template does not use it" if self.chat else "no chat template is in use"
                raise UserError(f"data.chat_template_kwargs sets {variable!r}, but {cause}. Remove it.")
        # A chat template writes its own special tokens. Plain text gets the tokenizer's BOS but no EOS.
        adds_bos = not self.chat and tokenizer("a")["input_ids"][:1] == [tokenizer.bos_token_id]
        self._bos = [tokenizer.bos_token_id] if adds_bos else []

    def prompts(self, entries: Sequence[Entry]) -> list[Prompt]:
        texts = [self._render(entry.messages) for entry in entries]
        encoded = self._tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
        return [
            Prompt(
                entry.problem, ids if ids[:1] == self._bos else self._bos + ids, _opens_thinking(text, entry)
            )
            for entry, text, ids in zip(entries, texts, encoded, strict=True)
        ]

    def special_token_warnings(self, entries: Sequence[Entry]) -> list[str]:
        specials = self._tokenizer.all_special_tokens if self.chat else []
        count = sum(any(token in entry.problem.text for token in specials) for entry in entries)
        if not count:
            return []
        return [
            f"the tokenizer's special tokens are in the text of {counted(count, 'prompt')}. "
            "If the source is templated already, set data.template=plain."
        ]

    def base_model_warnings(self) -> list[str]:
        """Base models may ship a chat template too. The sign is a reply that does not end in their EOS."""
        eos = self._tokenizer.eos_token
        if not self.chat or self._config.template == "chat" or not eos:
            return []
        exchange = self._render([Message("user", "1 + 1?"), Message("assistant", "Two.")], for_reply=False)
        if eos in exchange.rpartition("Two.")[2]:
            return []
        return [
            f"the chat template does not end a reply with the tokenizer's end token {eos!r}, as is usual in "
            "a base model. Set data.template=plain for bare text, or data.template=chat to keep the template."
        ]

    def _render(self, messages: Sequence[Message], *, for_reply: bool = True) -> str:
        if not self.chat:
            return "\n\n".join(message.content for message in messages)
        from jinja2 import TemplateError

        try:
            return self._tokenizer.apply_chat_template(
                [message._asdict() for message in messages],
                tokenize=False,
                add_generation_prompt=for_reply,
                **self._config.chat_template_kwargs,
            )
        except (TemplateError, TypeError) as error:
            raise UserError(
                f"the chat template refuses messages with the roles {[m.role for m in messages]}: {error}. "
                'Check data.chat_template_kwargs, or set data.system_prompt="" or data.template=plain.'
            ) from error


def _opens_thinking(text: str, entry: Entry) -> bool:
    """Only what follows the user's words counts, since an instruction may mention the tag."""
    ending = text.rpartition(entry.messages[-1].content.strip())[2]
    return text.rstrip().endswith(THINK) or ending.rfind(THINK) > ending.rfind(END_THINK)
