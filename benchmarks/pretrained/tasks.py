"""The tasks' rows."""

from collections.abc import Callable

from cero.builtin_tasks.digits import Row, largest_rows, of_three_digits, split_rows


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
    "sorting": lambda: of_three_digits("Sort", lambda digits: "".join(sorted(digits))),
    "reversing": lambda: of_three_digits("Reverse", lambda digits: digits[::-1]),
    "ends": lambda: of_three_digits("Last and first digit", lambda digits: digits[-1] + digits[0]),
    "largest": largest_rows,
    "calculator": _in_words,
}


def split(task: str) -> tuple[list[Row], list[Row]]:
    """The training rows and the held-out ones."""
    return split_rows(ROWS[task]())
