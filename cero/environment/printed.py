"""Finding an agent's reward or final answer in what its program printed."""

import ast
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from cero.errors import UserError

FORMS = 'Print {"reward": NUMBER} or {"answer": TEXT}, or {"answer": null} to have its last reply graded'
OPENING = re.compile(r"^[ \t]*(?=\{)", re.MULTILINE)
CLOSING = re.compile(r"\}[ \t\r]*$", re.MULTILINE)
MOST_CLOSINGS = 50  # that are tried for one object in Python's notation
LIKE_A_RESULT = re.compile(r"""\breward["']?\s*[:=]|["']answer["']\s*:""", re.IGNORECASE)
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def printed_outcome(printed: str, replies: Sequence[str]) -> Any:
    """The last reward that it printed, or else the last answer, or else None. Log lines may stand around them.

    A program may also print the model's `replies`, and the model must not be able to state its own reward.
    """

    def is_the_models(text: str) -> bool:
        return any(text.strip() in reply for reply in replies)

    printed = printed.rstrip()
    rewards, answers, unread = [], [], printed
    for text, stated in _objects(printed):
        unread = unread.replace(text, "")
        if "messages" in stated and not printed.endswith(text):  # a log of its row, which holds the gold
            continue
        if "reward" in stated and not is_the_models(text):
            rewards.append(stated["reward"])
        elif "answer" in stated and (len(stated) == 1 or printed.endswith(text)):
            answers.append(stated["answer"])
        elif "answer" in stated and not is_the_models(text):
            unread += f"\n{' '.join(text.split())}"
    if rewards:
        if not isinstance(rewards[-1], int | float):
            raise UserError(f"the agent printed the reward {rewards[-1]!r:.80}. Give a number")
        return rewards[-1]
    if answers:
        return answers[-1] if isinstance(answers[-1], str | None) else json.dumps(answers[-1], default=str)
    for line in unread.splitlines():
        if LIKE_A_RESULT.search(line) and not is_the_models(line):
            raise UserError(f"the agent printed {line.strip()!r:.120}, which cannot be read. {FORMS}")
    last_line = printed.rpartition("\n")[2].strip()
    if NUMBER.fullmatch(last_line) and last_line != replies[-1].strip():
        raise UserError(f"the agent printed {last_line} last, which may be a reward or an answer. {FORMS}")
    return None


def _objects(printed: str) -> Iterator[tuple[str, dict[Any, Any]]]:
    """Each that begins a line and is not inside another, with its text."""
    place = 0
    while opening := OPENING.search(printed, place):
        found = _object_at(printed, opening.end())
        if found:
            yield found
        place = opening.end() + (len(found[0]) if found else 1)


def _object_at(printed: str, start: int) -> tuple[str, dict[Any, Any]] | None:
    """In JSON or in Python's notation, on one line or several."""
    try:
        value, end = json.JSONDecoder().raw_decode(printed, start)
        return printed[start:end], value
    except (ValueError, RecursionError):
        pass
    for _, closing in zip(range(MOST_CLOSINGS), CLOSING.finditer(printed, start), strict=False):
        text = printed[start : closing.end()].rstrip()
        try:
            with warnings.catch_warnings(action="ignore"):  # of backslashes that are no escapes
                value = ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
        return (text, value) if isinstance(value, dict) else None
    return None
