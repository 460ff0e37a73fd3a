"""`builtin:largest`: name the largest of three digits. It is for a pretrained model, and has none of its own."""

import random
from collections.abc import Callable
from itertools import permutations

from cero.records import Problem, problem_id

Row = dict[str, str]
LARGEST = "builtin:largest"
HELD_OUT = 100
IN_EXAMPLES = ("729", "816", "643", "364")  # the configs' prompts show these with their answers


def exact(response: str, gold: str) -> float:
    return float(response.strip().rstrip(".") == gold)


def of_three_digits(request: str, solve: Callable[[str], str]) -> list[Row]:
    draws = ["".join(digits) for digits in permutations("0123456789", 3)]
    return [{"prompt": f"{request}: {digits}", "answer": solve(digits)} for digits in draws]


def largest_rows() -> list[Row]:
    return of_three_digits("Largest digit", max)


def split_rows(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The training rows and the held-out ones."""
    random.Random(0).shuffle(rows)
    return rows[:-HELD_OUT], [row for row in rows[-HELD_OUT:] if not row["prompt"].endswith(IN_EXAMPLES)]


def largest_problems(*, held_out: bool) -> list[Problem]:
    rows = split_rows(largest_rows())[held_out]
    return [Problem(problem_id(row["prompt"]), row["prompt"], row["answer"]) for row in rows]
