"""The sentences around a problem that ask for the answer's form: finding, removing and adding them."""

import re
from collections.abc import Iterable

from cero.config.reward import AnswerFormat

# The instructions that the field's results use: Qwen's for a box, and DAPO's for an answer line.
BOX_REQUEST = "Please reason step by step, and put your final answer within \\boxed{}."
LINE_OPENING = (
    "Solve the following math problem step by step. The last line of your response should be of the form "
    "Answer: $Answer (without quotes) where $Answer is the answer to the problem."
)
LINE_REMINDER = 'Remember to put your answer on its own line after "Answer:".'
TAG_REQUEST = "Please reason step by step, and put your final answer between <answer> and </answer>."
PLACEHOLDER = "{problem}"
INSTRUCTIONS = {
    "boxed": f"{PLACEHOLDER}\n{BOX_REQUEST}",
    "answer_line": f"{LINE_OPENING}\n\n{PLACEHOLDER}\n\n{LINE_REMINDER}",
    "tags": f"{PLACEHOLDER}\n{TAG_REQUEST}",
}
FORM_NAMES = {
    "boxed": "a \\boxed{} answer",
    "answer_line": "an `Answer:` line",
    "tags": "an answer in <answer> tags",
    "other": "another answer form",
}

_USUAL_REQUEST = (
    r"(?:(?:please\s+|let['’]s\s+)?(?:reason|think)\s+step[\s-]by[\s-]step[,.]?\s+(?:and\s+)?)?(?:please\s+)?"
    r"(?:put|output|return|write|give|present|provide|place|enclose)\s+(?:your|the)\s+(?:final\s+)?answer\s+"
    r"""(?:(?:in|within|inside)\s+\$?\\boxed\{\s*\}\$?|after\s+"####")\.?"""
)
_KNOWN = "|".join(
    [
        _USUAL_REQUEST,
        *(r"\s+".join(map(re.escape, text.split())) for text in (LINE_OPENING, LINE_REMINDER, TAG_REQUEST)),
    ]
)
LEADING = re.compile(_KNOWN, re.IGNORECASE)
TRAILING = re.compile(rf"\b(?:{_KNOWN})\Z", re.IGNORECASE)
LONGEST_REQUEST = 200
# A box with content, as in a puzzle's grid, is no request; nor is a bare "Answer:" that ends a question.
REQUESTS = {
    "boxed": re.compile(
        r"\\boxed(?:\{\s*(?:<[^<>]{0,30}>|\.\.\.|…|(?:your |final )*answer)?\s*\}|(?!\s*[{\w]))", re.I
    ),
    "answer_line": re.compile(r"""["'`“‘]Answer:|Answer: ?(?:\$Answer|<)|(?:form|with|after) Answer:"""),
    "tags": re.compile("<answer>"),
    "other": re.compile(r"""["'`]####"""),
}


def bare_problem(text: str) -> str:
    """The text without the well-known instructions at its two ends."""
    text = text.strip()
    if opening := LEADING.match(text):
        text = text[opening.end() :].lstrip()
    while closing := TRAILING.search(text, max(0, len(text) - LONGEST_REQUEST)):
        text = text[: closing.start()].rstrip()
    return text


def requested_forms(texts: Iterable[str]) -> frozenset[str]:
    joined = "\n".join(texts)
    return frozenset(form for form, pattern in REQUESTS.items() if pattern.search(joined))


def is_mismatch(forms: frozenset[str], answer_format: AnswerFormat) -> bool:
    """Whether a model that does as it is asked would earn nothing."""
    return bool(forms) and answer_format != "any" and answer_format not in forms


def with_instruction(problem: str, instruction: str, system: str = "") -> str:
    """`instruction` is a form's name, or text that follows the problem or holds a place for it."""
    if instruction in requested_forms([problem, system]):
        return problem
    template = INSTRUCTIONS.get(instruction, instruction)
    if PLACEHOLDER not in template:
        template = f"{PLACEHOLDER}\n{template}"
    before, _, after = template.partition(PLACEHOLDER)
    if problem.startswith(before.strip()) and problem.endswith(after.strip()):
        return problem
    return before + problem + after
