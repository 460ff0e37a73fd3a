"""Giving a set's prompts their system message, their example, and a request for an answer that the grader accepts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle

from cero.chat.message import Message, question_of, with_question
from cero.config import Config
from cero.data.instructions import FORM_NAMES, INSTRUCTIONS, is_mismatch, requested_forms, with_instruction
from cero.data.problems import Entry, counted
from cero.data.rules import asks_for_a_form
from cero.images.names import MARK


@dataclass(slots=True)
class Instructed:
    entries: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def forms_asked(messages: Sequence[Message]) -> frozenset[str]:
    return requested_forms(
        message.content for message in messages if message.role not in ("assistant", "tool")
    )


def add_instructions(
    entries: Sequence[Entry], config: Config, *, training: bool, is_lenient: bool = False
) -> Instructed:
    instruction, answer_format = config.data.instruction, config.reward.answer_format
    conversations = [with_system(entry.messages, config.data.system_prompt) for entry in entries]
    own_forms = [forms_asked(messages) for messages in conversations]
    # Rewording a whole training set changes the experiment, so `auto` leaves that choice to the user.
    mostly_mismatched = 2 * sum(is_mismatch(forms, answer_format) for forms in own_forms) > len(entries)
    if instruction == "auto" and (config.environment_poses_problems or (training and mostly_mismatched)):
        instruction = ""
    chosen = instruction if instruction != "auto" else "boxed" if answer_format == "any" else answer_format

    instructed = Instructed()
    changes: Counter[str] = Counter()
    final_forms = []
    for entry, messages, forms in zip(entries, conversations, own_forms, strict=True):
        suits = instruction == "auto" and forms and not is_mismatch(forms, answer_format)
        is_wanted = instruction != "auto" or asks_for_a_form(config, entry.problem.gold, is_lenient)
        if chosen and is_wanted and not suits:
            system = "\n".join(message.content for message in messages if message.role == "system")
            text = with_instruction(entry.problem.text, chosen, system)
            if text != (question := question_of(messages)):
                changes["was added to" if question == entry.problem.text else "replaced the one in"] += 1
                messages = with_question(messages, text)
                forms = forms_asked(messages)
        instructed.entries.append(replace(entry, messages=with_example(messages, config.data.example)))
        final_forms.append(forms)
    label = f"the request for {FORM_NAMES[chosen]}" if chosen in INSTRUCTIONS else "data.instruction"
    instructed.notes = [f"{label} {change} {counted(count, 'prompt')}" for change, count in changes.items()]
    _check_agreement(final_forms, config, instructed)
    return instructed


def with_system(messages: Sequence[Message], system_prompt: str | None) -> tuple[Message, ...]:
    if system_prompt is None:
        return tuple(messages)
    turns = tuple(message for message in messages if message.role != "system")
    marks = [mark for each in messages if each.role == "system" for mark in MARK.findall(each.content)]
    text = "".join([system_prompt, *marks])  # it replaces the words, and not the row's images
    return (Message("system", text), *turns) if text else turns


def with_example(messages: Sequence[Message], example: Sequence[str]) -> tuple[Message, ...]:
    system = int(messages[0].role == "system")
    return (*messages[:system], *map(Message, cycle(["user", "assistant"]), example), *messages[system:])


def _check_agreement(asked: Sequence[frozenset[str]], config: Config, instructed: Instructed) -> None:
    answer_format = config.reward.answer_format
    if answer_format == "any" or not config.reward.uses_math:  # a user's own reward reads what it likes
        return
    wrong = [min(forms) for forms in asked if is_mismatch(forms, answer_format)]
    silent = sum(not forms for forms in asked)
    accepts = f"but reward.answer_format={answer_format} accepts only {FORM_NAMES[answer_format]}"
    fix = f"Set reward.answer_format=any, or data.instruction={answer_format} to reword the prompts."
    if wrong:
        instructed.faults.append(
            f"{len(wrong):,} of {len(asked):,} prompts ask for {FORM_NAMES[wrong[0]]}, {accepts}, "
            f"so their rewards would all be 0. {fix}"
        )
    if silent:
        instructed.warnings.append(
            f"{silent:,} of {len(asked):,} prompts seem to ask for no answer form, {accepts}. {fix}"
        )
