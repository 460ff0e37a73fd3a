"""Thinking opens a turn. Further on, its tags are only words."""

import re

from cero.grading.thinking import CLOSING, END_OF_TURN, OPENING

OPENING_TAG, CLOSING_TAG = "<think>", "</think>"
# As a model writes them. A model's are the first whose opening its template or tokenizer has.
MARKERS = (
    ("<|channel|>analysis<|message|>", "<|end|><|start|>assistant"),
    ("<|channel>thought", "<channel|>"),
    ("[THINK]", "[/THINK]"),
    ("<seed:think>", "</seed:think>"),
    ("◁think▷", "◁/think▷"),
    ("<|START_THINKING|>", "<|END_THINKING|>"),
    (OPENING_TAG, CLOSING_TAG),
)
MENTIONED_CLOSING = re.compile(rf"""(?<=[ \t"'`(\[]){CLOSING_TAG}(?![ \t]*\n)""")
HEADERS = re.compile(r"<\|message\|>|<\|end\|>.*", re.DOTALL)  # around gpt-oss's thinking


def reply_start(content: str) -> int:
    """Where a message's text goes on after its thinking. The first tag is missing where a template wrote it."""
    end = content.find(CLOSING_TAG)
    if end < 0:
        return 0
    is_opened = content.lstrip().startswith(OPENING_TAG)
    if not is_opened and (OPENING_TAG in content[:end] or MENTIONED_CLOSING.match(content, end)):
        return 0
    return end + len(CLOSING_TAG)


def split_sampled(text: str, opens_thinking: bool, own_markers: str) -> tuple[str, str]:
    """A sampled turn's thinking and words. Only the model's own markers count, since an agent may ask for others."""
    first = OPENING.match(text.lstrip()) or CLOSING.match(text.lstrip())
    if not (opens_thinking or (first and first[0] in own_markers)):
        return "", text
    end = next((mark for mark in CLOSING.finditer(text) if mark[0] in own_markers), None)
    thinking, words = (text[: end.start()], text[end.end() :]) if end else (text, "")
    return HEADERS.sub("", OPENING.sub("", thinking, 1)).strip(), END_OF_TURN.sub("", words).lstrip("\n")
