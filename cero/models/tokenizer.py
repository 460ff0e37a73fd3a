"""Loading a tokenizer as its own file describes it, and telling its special tokens apart."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jinja2 import TemplateError
from transformers import AutoTokenizer, PreTrainedTokenizerFast
from transformers.utils import cached_file


def load_tokenizer(path: str) -> Any:
    """A class named in the config rebuilds the pipeline its own way, which ruins a byte-level vocabulary."""
    tokenizer = AutoTokenizer.from_pretrained(path, trust_remote_code=False)
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is None or "ByteLevel" in repr(backend.decoder):
        return tokenizer
    file = cached_file(path, "tokenizer.json", _raise_exceptions_for_missing_entries=False)
    if file and "ByteLevel" in str(json.loads(Path(file).read_bytes()).get("decoder")):
        return PreTrainedTokenizerFast.from_pretrained(path, trust_remote_code=False)
    return tokenizer


def content_tags(tokenizer: Any, special: Collection[str]) -> set[str]:
    """`<answer>` and `</answer>`, and any such pair that is no part of how the model frames a conversation."""
    framing = f"{tokenizer.chat_template} {tokenizer.bos_token} {tokenizer.eos_token} <s> <tool_call>"
    pairs = [(tag, tag.replace("<", "</")) for tag in special if re.fullmatch(r"<\w+>", tag)]
    return {tag for tag in special if re.fullmatch("</?answer>", tag, re.IGNORECASE)} | {
        tag for pair in pairs if pair[1] in special and pair[0] not in framing for tag in pair
    }


def end_of_turn(tokenizer: Any) -> int | None:
    """The special token with which the chat template closes a reply. In a base model it is not the EOS."""
    if not tokenizer.chat_template:
        return None
    exchange = [{"role": "user", "content": "1 + 1?"}, {"role": "assistant", "content": "Two."}]
    try:
        _, reply, ending = tokenizer.apply_chat_template(exchange, tokenize=False).rpartition("Two.")
    except (TemplateError, TypeError):  # templating the prompts reports it, if the template is used at all
        return None
    first = tokenizer(ending.strip(), add_special_tokens=False)["input_ids"][:1]
    return first[0] if reply and first and first[0] in tokenizer.added_tokens_decoder else None


def possible_tokens(tokenizer: Any) -> set[int]:
    """All but the special tokens that neither the tokenizer nor its chat template writes.

    A model may have no embedding for those, as Gemma 3 1B has none for its image token.
    """
    template = str(tokenizer.chat_template)
    written = {tokenizer.eos_token_id, *tokenizer("a")["input_ids"]}
    for variable, text in tokenizer.special_tokens_map.items():
        if variable in template:
            written.add(tokenizer.convert_tokens_to_ids(text))
    added = tokenizer.added_tokens_decoder.items()
    unused = {number for number, token in added if token.special and token.content not in template}
    return set(tokenizer.get_vocab().values()) - (unused - written)
