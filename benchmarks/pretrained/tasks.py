"""The tasks' rows and their reward. It imports no large library, since the reward's workers load it."""

import random
from collections.abc import Callable
from itertools import permutations

Row = dict[str, str]
HELD_OUT = 100
IN_EXAMPLES = ("729", "816", "643", "364")  # the configs' prompts show these with their answers


def exact(response: str, gold: str) -> float:
    return float(response.strip().rstrip(".") == gold)


def _of_three_digits(request: str, solve: Callable[[str], str]) -> list[Row]:
    draws = ["".join(digits) for digits in permutations("0123456789", 3)]
    return [{"prompt": f"{request}: {digits}", "answer": solve(digits)} for digits in draws]


def _in_words() -> list[Row]:
    """The prompt's one example multiplies, and doing as it does is right one time in three."""
    rows = []
    for large in range(11, 100, 3):
        for small in range(10, large, 4):
            questions = {
                f"Add {large} and {small}.": large + small,
                f"Take {small} from {large}.": large - small,
                f"Multiply {large} by {small}.": large * small,
            }
            rows += [{"prompt": question, "answer": str(answer)} for question, answer in questions.items()]
    return rows


ROWS: dict[str, Callable[[], list[Row]]] = {
    "sorting": lambda: _of_three_digits("Sort", lambda digits: "".join(sorted(digits))),
    "reversing": lambda: _of_three_digits("Reverse", lambda digits: digits[::-1]),
    "ends": lambda: _of_three_digits("Last and first digit", lambda digits: digits[-1] + digits[0]),
    "largest": lambda: _of_three_digits("Largest digit", max),
    "calculator": _in_words,
}


def split(task: str) -> tuple[list[Row], list[Row]]:
    """The training rows and the held-out ones."""
    rows = ROWS[task]()
    random.Random(0).shuffle(rows)
    return rows[:-HELD_OUT], [row for row in rows[-HELD_OUT:] if not row["prompt"].endswith(IN_EXAMPLES)]
