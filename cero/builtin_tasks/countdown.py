"""`builtin:countdown`: reach a target from three to five digits, each used once.

The prompt `2 3 4 =14` is solved by `3 + 4 =7 * 2 =14`. The warm-up shows random chains, with their result as the
target, so the model can calculate but has hardly learned to aim.
"""

import operator
import random

from cero.builtin_tasks.task import END, Task, one_in

OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
TARGETS, RESULTS = range(50), range(100)


def solved(prompt: str, response: str) -> float:
    """The reward: each digit once, every result right, and the last one the target."""
    *digits, target = prompt.split()
    words = response.split()
    if len(words) != 3 * len(digits) - 2 or sorted([words[0], *words[2::3]]) != sorted(digits):
        return 0.0
    value = int(words[0])
    for sign, digit, result in zip(words[1::3], words[2::3], words[3::3], strict=True):
        if sign not in OPERATIONS or result != f"={(value := OPERATIONS[sign](value, int(digit)))}":
            return 0.0
    return float(words[-1] == target)


def _worked_example(rng: random.Random) -> tuple[str, str]:
    count = rng.randint(3, 5)
    while True:
        digits = rng.choices(range(1, 10), k=count)
        value, words = digits[0], [str(digits[0])]
        for digit in digits[1:]:
            sign = rng.choice([sign for sign in OPERATIONS if OPERATIONS[sign](value, digit) in RESULTS])
            value = OPERATIONS[sign](value, digit)
            words += [sign, str(digit), f"={value}"]
        if value in TARGETS:
            return " ".join([*map(str, sorted(digits)), words[-1]]), " ".join([*words, END])


TASK = Task(
    words=[*"123456789", *OPERATIONS, *(f"={value}" for value in RESULTS)],
    draw=lambda rng: _worked_example(rng)[0],
    is_held_out=lambda prompt: one_in(10, prompt),
    worked_example=_worked_example,
    sizes=(4000, 400),
    warm_up_steps=2500,
)
