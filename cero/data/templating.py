"""From conversations to token ids."""

import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from cero.chat.clock import CLOCK, DEFAULT_DATE, formatted
from cero.chat.shield import PLACEHOLDER, Shield
from cero.config.data import DataConfig
from cero.data.instructions import FORM_NAMES, requested_forms
from cero.data.problems import Entry, counted
from cero.data.schemas import Message, question_of
from cero.errors import UserError
from cero.grading.thinking import OPENING, ends_in_thinking
from cero.records import Chat, Prompt, ToolOffer

SAMPLED_PROMPTS, SAMPLED_CHARACTERS = 32, 4000
LONGEST_MARKER = 40
LOOKS_TEMPLATED = (
    "the question holds special tokens of the tokenizer's. Set data.template=plain if it is templated already, "
    "or data.template=chat if they are only text"
)
ANOTHER_CALL = (
    '{"tool_calls": [{"id": "call00001", "type": "function", "function": {"name": "?", "arguments": {}}}]}'
)


class Templater:
    def __init__(
        self,
        tokenizer: Any,
        config: DataConfig,
        *,
        keep_default_system: bool = False,
        offer: ToolOffer | None = None,
        shields: bool = True,
    ) -> None:
        """With an `offer`, even of nothing, the prompts are for episodes. Under a chat template, one that `shields`
        keeps the text of a special token from becoming that token."""
        self._tokenizer, self._config, self._unwanted = tokenizer, config, ""
        self._offer: ToolOffer | None = None  # until the template's own habits are known
        if config.template == "chat" and not tokenizer.chat_template:
            raise UserError("data.template is chat, but the tokenizer has no chat template. Set it to plain.")
        self.chat = config.template != "plain" and bool(tokenizer.chat_template)
        self._shields = shields and self.chat
        for variable in config.chat_template_kwargs:
            if not self.chat or variable not in str(tokenizer.chat_template):
                cause = "the chat template does not use it" if self.chat else "no chat template is in use"
                raise UserError(f"data.chat_template_kwargs sets {variable!r}, but {cause}. Remove it.")
        self.writes_date = self.chat and CLOCK in str(tokenizer.chat_template)
        if config.date and not self.writes_date:
            raise UserError(
                "data.date is set, but no chat template asks for today's date. Remove it. A template's own "
                "variable, such as Llama 3.1's date_string, goes in data.chat_template_kwargs."
            )
        # A chat template writes its own special tokens. Plain text gets the tokenizer's BOS but no EOS.
        adds_bos = not self.chat and tokenizer("a")["input_ids"][:1] == [tokenizer.bos_token_id]
        self._bos = [tokenizer.bos_token_id] if adds_bos else []
        self._default_system = self._find_default_system() if self.chat else ""
        if config.system_prompt == "" and not keep_default_system:
            self._unwanted = self._default_system
        self._offer = offer

    def prompts(self, entries: Sequence[Entry]) -> list[Prompt]:
        chats = [_chat(entry.messages, entry.prefill) for entry in entries]
        texts, opens_thinking = [], []
        for entry, chat in zip(entries, chats, strict=True):
            shown = self.shielded(chat)
            texts.append(self.render(shown, tools=() if self._offer else self.shielded_tools(entry.tools)))
            opens_thinking.append(_opens_thinking(texts[-1], shown, bool(entry.prefill)))
        return [
            Prompt(entry.problem, ids, opens, tuple(chat), () if self._offer else entry.tools)
            for entry, ids, opens, chat in zip(
                entries, self.encode(texts), opens_thinking, chats, strict=True
            )
        ]

    @cached_property
    def _shield(self) -> Shield:
        return Shield(self._tokenizer)

    def shielded(self, messages: Sequence[Chat]) -> list[Chat]:
        """For `render`. Only `encode` can turn that text into tokens."""
        return [self._shield.message(message) if self._shields else message for message in messages]

    def shielded_tools(self, tools: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        return self._shield.authored(tools) if self._shields else list(tools)

    def encode(self, texts: list[str]) -> list[list[int]]:
        options = {"add_special_tokens": False, "return_attention_mask": False, "verbose": False}
        batch = self._tokenizer(texts, **options)["input_ids"] if texts else []
        return [
            self.with_bos(self._shield.encode(text) if PLACEHOLDER.search(text) else ids)
            for text, ids in zip(texts, batch, strict=True)
        ]

    def looks_templated(self, question: str) -> bool:
        """Only under `data.template=auto`, where the user has not said which it is."""
        is_open = self._shields and self._config.template == "auto"
        return is_open and bool(PLACEHOLDER.search(self._shield.authored(question)))

    def with_bos(self, ids: list[int]) -> list[int]:
        return ids if ids[:1] == self._bos else self._bos + ids

    def check(self, entries: Sequence[Entry]) -> list[str]:
        """Warnings about how a source's prompts reach the model. Raises if the tokenizer corrupts them."""
        sample = entries[:: max(1, len(entries) // SAMPLED_PROMPTS)]
        self._require_calls_shown(entries)
        return self._survival(sample) + self._rival_request(sample)

    def faults(self, entries: Sequence[Entry]) -> list[str]:
        """Why the prompts would probably not reach the model as they are meant."""
        return self.special_token_warnings(entries) + self._tools_not_offered(entries)

    def _tools_not_offered(self, entries: Sequence[Entry]) -> list[str]:
        # An agent's offer is empty, since it brings its own tools.
        if not (self._offer and (self._offer.schemas or self._offer.notice)):
            return []
        offered = json.dumps(self._offer.schemas, ensure_ascii=False) + self._offer.notice
        names = {tool["function"]["name"] for entry in entries for tool in entry.tools}
        missing = sorted(name for name in names if not re.search(rf"\b{re.escape(name)}\b", offered))
        if not missing:
            return []
        return [
            f"its rows bring the tool {missing[0]!r:.60}, but episodes are offered only the environment's. Add it to "
            "environment.tools, or set `ignore_columns` to tools."
        ]

    def _require_calls_shown(self, entries: Sequence[Entry]) -> None:
        """Many templates pass over tools and calls without a word."""
        cause = (
            "the chat template leaves out" if self.chat else "without a chat template, a prompt would lack"
        )
        mend = "Set model.tokenizer to one whose template has tools"
        if entry := next((e for e in entries if any(m.of_calls for m in e.messages)), None):
            for role in {message.role for message in entry.messages if message.of_calls}:
                changed = tuple(
                    (
                        m._replace(content="?" + m.content)
                        if role == "tool"
                        else m._replace(of_calls=ANOTHER_CALL)
                    )
                    if m.of_calls and m.role == role
                    else m
                    for m in entry.messages
                )
                if self._text(entry) == self._text(replace(entry, messages=changed)):
                    raise UserError(f"{cause} the tool calls or results in the rows' history. {mend}.")
        entry = next((entry for entry in entries if entry.tools), None)
        if entry and not self._offer and self._text(entry) == self._text(replace(entry, tools=())):
            raise UserError(f"{cause} the rows' own tools. {mend}, or set `ignore_columns` to tools.")

    def _text(self, entry: Entry) -> str:
        return self.render(_chat(entry.messages, entry.prefill), tools=() if self._offer else entry.tools)

    def _survival(self, entries: Sequence[Entry]) -> list[str]:
        damaged = []
        for text in (question_of(entry.messages)[:SAMPLED_CHARACTERS] for entry in entries):
            ids = self._tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
            back = self._tokenizer.decode(ids, clean_up_tokenization_spaces=False)
            # A tokenizer may normalise accents and add spaces. It may lose neither a character nor a space.
            before, after = (unicodedata.normalize("NFKC", each).split() for each in (text, back))
            if "".join(before) != "".join(after) or len(after) < len(before):
                damaged.append(f"{text[:80]!r} comes back as {back[:80]!r}")
        if not damaged:
            return []
        complaint = f"the tokenizer changes {len(damaged)} of {len(entries)} sampled prompts: {damaged[0]}"
        if 2 * len(damaged) > len(entries):
            raise UserError(
                f"{complaint}. Check that the model's folder has its own tokenizer files, unchanged."
            )
        return [f"{complaint}. Its vocabulary may lack some of their characters."]

    def _rival_request(self, entries: Sequence[Entry]) -> list[str]:
        added = requested_forms([] if self._unwanted else [self._default_system])
        for entry in entries if added else ():
            asked = requested_forms(message.content for message in entry.messages)
            if entry.messages[0].role != "system" and asked and not asked & added:
                return [
                    f"the chat template adds a system prompt that asks for {FORM_NAMES[min(added)]}, while the prompts "
                    f'ask for {FORM_NAMES[min(asked)]}. Set data.system_prompt="" to remove it.'
                ]
        return []

    def _find_default_system(self) -> str:
        """What the template writes by itself between the BOS and the user's first turn."""
        turns = [Message("user", "⟦1⟧"), Message("assistant", "⟦2⟧"), Message("user", "⟦3⟧")]
        try:
            two, three = self._render(turns[:2], for_reply=False), self._render(turns, for_reply=False)
        except UserError:  # it takes one turn only, so its turns cannot be told apart
            return ""
        opening = three.partition("⟦2⟧")[2].partition("⟦3⟧")[0].removeprefix(two.partition("⟦2⟧")[2])
        preamble = three.partition("⟦1⟧")[0]
        if not opening.strip() or not preamble.endswith(opening):
            return ""
        bos = self._tokenizer.bos_token or ""
        # Where every turn opens with the BOS, the first one is a part of the system message.
        return preamble.removesuffix(opening).removeprefix("" if opening.lstrip().startswith(bos) else bos)

    def special_token_warnings(self, entries: Sequence[Entry]) -> list[str]:
        count = sum(self.looks_templated(entry.problem.text) for entry in entries)
        return [f"in {counted(count, 'prompt')}, {LOOKS_TEMPLATED}."] if count else []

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
            "a base model. Responses stop at either. Set data.template=plain for bare text, or data.template=chat "
            "to keep the template."
        ]

    def _render(self, messages: Sequence[Message], *, for_reply: bool = True) -> str:
        return self.render(_chat(messages, ""), for_reply=for_reply)

    def render(
        self,
        messages: Sequence[Chat],
        *,
        for_reply: bool = True,
        tools: Sequence[dict[str, Any]] = (),
        offer: ToolOffer | None = None,
        variables: Mapping[str, Any] | None = None,
    ) -> str:
        """If it is `for_reply`, a last turn of the assistant's is a prefill. `tools` or an `offer` stand in for
        the run's offer, and `variables` are added to its own."""
        prefill = messages[-1]["content"] if for_reply and messages[-1]["role"] == "assistant" else ""
        offer = offer or (ToolOffer(tuple(tools)) if tools or not self._offer else self._offer)
        if offer.notice:
            own = [message["content"] for message in messages[:1] if message["role"] == "system"]
            messages = [
                {"role": "system", "content": "\n\n".join([*own, offer.notice])},
                *messages[len(own) :],
            ]
        if not self.chat:
            return "\n\n".join(message["content"] for message in messages)
        from jinja2 import TemplateError

        try:
            text = self._tokenizer.apply_chat_template(
                list(messages),
                tokenize=False,
                add_generation_prompt=for_reply and not prefill,
                continue_final_message=bool(prefill),
                **({"tools": list(offer.schemas)} if offer.schemas else {})
                | ({CLOCK: partial(formatted, self._config.date or DEFAULT_DATE)} if self.writes_date else {})
                | self._config.chat_template_kwargs
                | dict(variables or {}),
            )
        except (TemplateError, TypeError) as error:
            raise UserError(
                f"the chat template refuses messages with the roles {[m['role'] for m in messages]}: {error}. "
                'Check data.chat_template_kwargs, or set data.system_prompt="" or data.template=plain.'
            ) from error
        except ValueError as error:
            if not prefill:
                raise
            raise UserError(
                f"the chat template rewrites the prefill {prefill!r:.60}, so the model cannot continue it. "
                "Change or remove the prefill, or set data.template=plain."
            ) from error
        return text.replace(self._unwanted, "", 1)


def _chat(messages: Sequence[Message], prefill: str) -> list[Chat]:
    return [
        message.as_chat() for message in (*messages, *([Message("assistant", prefill)] if prefill else ()))
    ]


def _opens_thinking(text: str, messages: Sequence[Chat], is_prefilled: bool) -> bool:
    """Only what follows the user's words counts, since an instruction may mention the tag."""
    prefill = messages[-1]["content"] if is_prefilled else ""
    asked = messages[-2 if is_prefilled else -1]["content"]
    # A prefill may repeat those words, and a template may trim it.
    before_prefill = text.rpartition(prefill.strip())[0] if prefill.strip() else text
    ending = before_prefill.rpartition(asked.strip() or before_prefill or " ")[2] + prefill
    last_words = text.rstrip()[-LONGEST_MARKER:]
    return ends_in_thinking(ending) or any(
        found.end() == len(last_words) for found in OPENING.finditer(last_words)
    )
