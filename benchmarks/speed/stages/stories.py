"""Made-up word problems with worked solutions, of uneven lengths."""

import math
import random
from typing import Any

NAMES = "Ada Ben Cora Dev Elena Farid Grace Hugo Ines Jon Kira Leo Mona Nils Omar Pia".split()  # noqa: SIM905
GOODS = ("apples", "bricks", "candles", "lamps", "maps", "pencils", "ropes", "tiles")
CHANGES = (("buys", 1), ("finds", 1), ("makes", 1), ("sells", -1), ("loses", -1), ("lends", -1))
MEDIAN_EVENTS, SIGMA = 3, 0.6


def stories(count: int, most_events: int) -> list[dict[str, Any]]:
    """Each has its own system message, in place of the template's, which CERO would pass once for them all."""
    rng = random.Random(0)
    lengths = (round(rng.lognormvariate(math.log(MEDIAN_EVENTS), SIGMA)) for _ in range(count))
    return [
        _story(NAMES[place % len(NAMES)], min(max(1, events), most_events), rng)
        for place, events in enumerate(lengths)
    ]


def _story(name: str, events: int, rng: random.Random) -> dict[str, Any]:
    goods, stock = rng.choice(GOODS), rng.randint(300, 600)
    question, solution = [f"{name} has {stock} {goods}."], []
    for _ in range(events):
        (verb, sign), amount = rng.choice(CHANGES), rng.randint(2, 24)
        working = f"{stock} {'+' if sign > 0 else '-'} {amount} = {stock + sign * amount}"
        question.append(f"Then {name} {verb} {amount}.")
        solution.append(f"After {name} {verb} {amount}, there are {working} {goods}.")
        stock += sign * amount
    return {
        "prompt": [
            {"role": "system", "content": f"{name} needs help with the accounts."},
            {"role": "user", "content": " ".join([*question, f"How many {goods} are left?"])},
        ],
        "completion": [{"role": "assistant", "content": "\n".join([*solution, f"The answer is {stock}."])}],
        "answer": str(stock),
    }
