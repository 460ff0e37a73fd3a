"""The lettered options in a problem's text, by which a choice may be answered with its value."""

import re

from cero.grading.readings import as_choice, as_letters
from cero.grading.spelling import tidy

MARK = re.compile(r"(?:\\(?:text|math)[a-z]* ?\{ ?|(?<![\w(]))[(（]?([A-J]) ?[)）.:．：、](?:[\\ ]*\})?")
SEARCHED_CHARACTERS = 4000


def option_values(gold: str, answer: str, problem: str) -> list[str]:
    """The text of the gold's option, then those of the others. Empty unless the answer names no letter."""
    letter, value = as_choice(gold)
    right = [letter] if letter and not value else as_letters(gold) if "," in gold else []
    if not right or as_choice(answer)[0] or (len(right) > 1 and as_letters(answer)):
        return []
    options = _options(problem[-SEARCHED_CHARACTERS:])
    if not (all(options.get(letter) for letter in right) and len(options) > 1):
        return []
    return [", ".join(options.pop(letter) for letter in right), *filter(None, options.values())]


def _options(problem: str) -> dict[str, str]:
    """The last run of marks that goes A, B and so on. An option ends with its line."""
    runs: list[list[re.Match[str]]] = [[]]
    for mark in MARK.finditer(problem):
        if mark[1] == "A":
            runs.append([mark])
        elif ord(mark[1]) - ord("A") == len(runs[-1]):
            runs[-1].append(mark)
    marks = next((run for run in reversed(runs) if len(run) > 1), [])
    ends = [*(mark.start() for mark in marks[1:]), len(problem)]
    return {
        mark[1]: tidy(problem[mark.end() : end].strip().partition("\n")[0])
        for mark, end in zip(marks, ends, strict=False)
    }
