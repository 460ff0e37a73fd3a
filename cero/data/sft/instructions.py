"""Giving SFT examples the prompts that RL would give them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle

from cero.chat.message import Message, question_of, with_question
from cero.config import Config
from cero.data.instructing import add_instructions, forms_asked, with_example, with_system
from cero.data.instructions import FORM_NAMES
from cero.data.problems import Entry
from cero.data.sft.example import Conversation
from cero.data.sft.findings import Findings
from cero.grading.marks import BOX, TAG, marked_gold
from cero.records import Problem

ANSWER_MARKS = {"boxed": BOX, "tags": TAG, "answer_line": re.compile(r"answer\W{0,3}:", re.IGNORECASE)}


def instruct(
    conversations: Sequence[Conversation], config: Config, is_chat: bool, findings: Findings, is_lenient: bool
) -> None:
    """In place. Every prompt gets the system prompt and the example, and only a problem gets the instruction."""
    for each in conversations:
        _remove_example(each, config.data.example)
        _tidy_spaces(each, is_chat)
        each.opening = list(with_system(each.opening, config.data.system_prompt))
    _instruct_problems([each for each in conversations if each.is_problem], config, findings, is_lenient)
    for each in conversations:
        each.opening = list(with_example(each.opening, config.data.example))


def _remove_example(conversation: Conversation, texts: Sequence[str]) -> None:
    """An earlier run's prompts have it already."""
    opening, example = conversation.opening, list(map(Message, cycle(["user", "assistant"]), texts))
    start = 1 if opening[0].role == "system" else 0
    end = start + len(example)
    if len(opening) > end and opening[start:end] == example:
        del opening[start:end]


def _tidy_spaces(conversation: Conversation, is_chat: bool) -> None:
    last, reply = conversation.opening[-1], conversation.rest[0].content
    if last.role == "user" and is_chat:  # a template needs no space between a prompt and its completion
        reply = re.sub(r"\A (?=\S)", "", reply)
    elif last.role == "user":  # but a bare prompt does, and that space goes with the completion
        reply = last.content[len(last.content.rstrip()) :] + reply
    conversation.rest[0] = replace(conversation.rest[0], content=reply)
    if not conversation.sampled:
        stripped = [replace(message, content=message.content.strip()) for message in conversation.opening]
        conversation.opening = [*stripped[:-1], last] if last.role == "assistant" else stripped


def _instruct_problems(
    problems: Sequence[Conversation], config: Config, findings: Findings, is_lenient: bool
) -> None:
    entries = [
        Entry(Problem("", each.question, _boxed_answer(each)), tuple(each.opening), each.number)
        for each in problems
    ]
    instructed = add_instructions(entries, config, training=True, is_lenient=is_lenient)
    findings.notes += instructed.notes
    findings.remarks += instructed.warnings
    findings.faults += instructed.faults
    for each, entry in zip(problems, instructed.entries, strict=True):
        each.opening = list(with_question(each.opening, question_of(entry.messages)))
        forms = sorted(forms_asked(entry.messages) & ANSWER_MARKS.keys())
        if forms and not any(ANSWER_MARKS[form].search(each.rest[-1].content) for form in forms):
            each.warnings.add(
                f"the prompt asks for {FORM_NAMES[forms[0]]} and the solution has none, which teaches the model "
                "to ignore the request. Fix the solutions, or set data.instruction to suit them"
            )


def _boxed_answer(conversation: Conversation) -> str:
    """It stands for the gold. A solution that has none is not one that the math reward would grade."""
    solution = conversation.rest[-1].content
    return marked_gold(solution) if BOX.search(solution) else ""
