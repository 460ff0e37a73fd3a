"""`builtin:guess`: find a hidden number in five turns, and hear "higher" or "lower" after each miss.

A prompt is the least and the greatest that the number may be. The warm-up shows a player who guesses at random, and
sometimes forgets the hints, so RL has to find the halving.
"""

import random
from typing import Any

from cero.builtin_tasks.task import END, Task, one_in

NUMBERS, WIDTHS, TURNS = range(80), range(8, 49), 5
FORGETFUL = 0.25


class Guess:
    """The environment."""

    async def reset(self, seed: int, prompt: str) -> tuple[str, dict[str, Any]]:
        self._hidden = random.Random(seed).randint(*map(int, prompt.split()))
        return "", {}

    async def step(self, text: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        if not text.strip().isdecimal():
            return "", 0.0, True, False, {}
        guess = int(text)
        return _hint(guess, self._hidden), float(guess == self._hidden), guess == self._hidden, False, {}


def _hint(guess: int, hidden: int) -> str:
    return "higher" if hidden > guess else "lower"


def _draw(rng: random.Random) -> str:
    least = rng.choice(NUMBERS[: 1 - (width := rng.choice(WIDTHS))])
    return f"{least} {least + width - 1}"


def _worked_example(rng: random.Random) -> tuple[str, str]:
    least, most = whole = list(map(int, (prompt := _draw(rng)).split()))
    hidden, words = rng.randint(least, most), []
    for _ in range(TURNS):
        guess = rng.randint(*(whole if rng.random() < FORGETFUL else (least, most)))
        words += [str(guess), END, _hint(guess, hidden)]
        if guess == hidden:
            break
        least, most = (max(least, guess + 1), most) if hidden > guess else (least, min(most, guess - 1))
    return prompt, " ".join(words[:-1])


TASK = Task(
    words=[*map(str, NUMBERS), "higher", "lower"],
    draw=_draw,
    is_held_out=lambda prompt: one_in(6, prompt),
    worked_example=_worked_example,
    sizes=(1600, 300),
    warm_up_steps=1500,
)
