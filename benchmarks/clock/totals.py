"""The task: add four digits, and write each running total."""

import random
import re
from collections.abc import Sequence
from itertools import accumulate, product

TERMS = 4
PARTS = {"pool": slice(1000), "held_out": slice(1000, 1100), "shown": slice(1100, None)}


def worked(digits: Sequence[int]) -> str:
    totals = list(accumulate(digits))
    steps = zip(totals, digits[1:], totals[1:], strict=False)
    return ", ".join(f"{before}+{digit}={after}" for before, digit, after in steps)


def every_step_right(response: str, gold: str) -> float:
    """Only the numbers and signs count, so that neither spacing nor a closing full stop matters."""
    said, wanted = (re.findall(r"\d+|[-+*/=]", text) for text in (response, gold))
    return float(said == wanted)


def problems(part: str) -> list[dict[str, str]]:
    sums = list(product(range(1, 10), repeat=TERMS))
    random.Random(0).shuffle(sums)
    return [{"problem": "+".join(map(str, digits)), "answer": worked(digits)} for digits in sums[PARTS[part]]]
