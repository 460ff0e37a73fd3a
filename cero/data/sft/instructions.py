"""Giving demonstrations the prompts that the reward stage would give them."""

import re
from collections.abc import Sequence
from itertools import cycle

from cero.config import Config
from cero.data.instructing import forms_asked, word_prompts
from cero.data.instructions import FORM_NAMES, bare_problem
from cero.data.problems import Entry
from cero.data.rules import Rules
from cero.data.schemas import Message
from cero.data.sft.example import Conversation
from cero.data.sft.findings import Findings
from cero.grading.marks import BOX, TAG, marked_gold
from cero.records import Chat, Problem

ANSWER_MARKS = {"boxed": BOX, "tags": TAG, "answer_line": re.compile(r"answer\W{0,3}:", re.IGNORECASE)}


def word(
    conversations: Sequence[Conversation], config: Config, is_chat: bool, findings: Findings, rules: Rules
) -> None:
    """In place. Every prompt gets the system prompt and the example, and only a problem gets the instruction."""
    example = [{"role": r, "content": c} for r, c in zip(cycle(["user", "assistant"]), config.data.example)]
    for each in conversations:
        _tidy(each, example, config.data.system_prompt, is_chat)
    _instruct([each for each in conversations if each.is_problem], config, findings, rules)
    for each in conversations:
        system = int(each.opening[0]["role"] == "system")
        each.opening[system:system] = example


def _tidy(conversation: Conversation, example: list[Chat], system: str | None, is_chat: bool) -> None:
    opening, first = conversation.opening, conversation.rest[0]
    own = int(opening[0]["role"] == "system")
    if len(opening) > own + len(example) and opening[own : own + len(example)] == example:
        del opening[own : own + len(example)]  # an earlier run's prompts have it already
    if (
        not is_chat and opening[-1]["role"] == "user"
    ):  # the space that parts a bare prompt from its completion
        first["content"] = opening[-1]["content"][len(opening[-1]["content"].rstrip()) :] + first["content"]
    elif opening[-1]["role"] == "user":  # a template needs no such space
        first["content"] = re.sub(r"\A (?=\S)", "", first["content"])
    if not conversation.sampled:
        for message in opening[:-1] if opening[-1]["role"] == "assistant" else opening:
            message["content"] = message["content"].strip()
    if system is not None:
        turns = [message for message in opening if message["role"] != "system"]
        conversation.opening = [{"role": "system", "content": system}] * bool(system) + turns


def _instruct(problems: Sequence[Conversation], config: Config, findings: Findings, rules: Rules) -> None:
    asked = [
        each.opening[:-1] if each.opening[-1]["role"] == "assistant" else each.opening for each in problems
    ]
    entries = [
        Entry(
            Problem("", bare_problem(turns[-1]["content"]), _boxed_answer(each)),
            tuple(Message(turn["role"], turn["content"]) for turn in turns),
            each.number,
        )
        for each, turns in zip(problems, asked, strict=True)
    ]
    worded = word_prompts(entries, config, training=True, rules=rules)
    findings.notes += worded.notes
    findings.remarks += worded.warnings
    findings.faults += worded.faults
    for each, turns, entry in zip(problems, asked, worded.entries, strict=True):
        turns[-1]["content"] = entry.messages[-1].content
        forms = sorted(forms_asked(entry.messages) & ANSWER_MARKS.keys())
        if forms and not any(ANSWER_MARKS[form].search(each.rest[-1]["content"]) for form in forms):
            each.doubts.add(
                f"the prompt asks for {FORM_NAMES[forms[0]]} and the solution has none, which teaches the model "
                "to ignore the request. Mend the solutions, or set data.instruction to suit them"
            )


def _boxed_answer(conversation: Conversation) -> str:
    """It stands for the gold. A solution that has none is not one that the math reward would grade."""
    solution = conversation.rest[-1]["content"]
    return marked_gold(solution) if BOX.search(solution) else ""
