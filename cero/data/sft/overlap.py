"""SFT examples as questions, to be compared with the evaluation sets."""

import json
from collections import Counter
from collections.abc import Sequence

from cero.data.instructions import bare_problem
from cero.data.overlap import Question, question_in
from cero.data.sft.example import Conversation
from cero.grading.marks import marked_gold
from cero.records import Problem, problem_id

LONGEST_BARE_ANSWER = 3  # in words


def row_names(conversations: Sequence[Conversation], prefix: str) -> list[str]:
    """By content, so that they stay the same if the source is saved in another format."""
    names, seen = [], Counter[str]()
    for each in conversations:
        content = problem_id(json.dumps([message.content for message in each.opening + each.rest]))
        seen[content] += 1
        names.append(f"{prefix}{content}/{seen[content]}")
    return names


def questions_asked(conversation: Conversation, row: str) -> list[Question]:
    """One for each turn of the user's, with the answer that the conversation gives to it."""
    messages = conversation.opening + conversation.rest
    asked = [place for place, message in enumerate(messages) if message.role == "user"]
    questions = []
    for place, end in zip(asked, [*asked[1:], len(messages)], strict=True):
        if end > len(conversation.opening):  # or no reply to it is trained on
            text = bare_problem(messages[place].content)
            problem = Problem(problem_id(text), text, _answer(messages[end - 1].content))
            questions.append(question_in(problem, messages[: max(place + 1, len(conversation.opening))], row))
    return questions


def _answer(reply: str) -> str:
    """Empty for prose that marks none."""
    gold = marked_gold(reply)
    return gold if gold != reply.strip() or len(gold.split()) <= LONGEST_BARE_ANSWER else ""
