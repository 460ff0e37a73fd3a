"""`builtin:coins`: pay an amount exactly, in at most 40 coins of three kinds, and say after each what is left.

The prompt `3 5 8 =212` goes on as `8 =204 5 =199`, and so on to `=0`. The warm-up shows a payer who never looks
ahead, and so runs out of coins or is left with too small a rest. RL has to make the responses shorter, and learn
the ending. The payer has never used a foreign coin, so amounts that need one are out of reach.
"""

import math
import random

from cero.builtin_tasks.task import END, Task, one_in

FAMILIAR, FOREIGN = range(2, 10), (11, 13, 17, 19, 23, 29, 31, 37)
MOST_COINS = 40
FEWEST_COINS, SPREAD = 25, 6  # the amount is worth 25 to 31 of the largest familiar coin
OUT_OF_REACH = 0.55  # of the draws. They repeat more often than the others, which leaves about 40% of the set


def solved(prompt: str, response: str) -> float:
    """The reward: only the prompt's coins, every rest right, and the last one 0."""
    *coins, amount = prompt.split()
    words, left = response.split(), int(amount[1:])
    if len(words) % 2 or len(words) > 2 * MOST_COINS:
        return 0.0
    for coin, rest in zip(words[::2], words[1::2], strict=True):
        if coin not in coins or rest != f"={(left := left - int(coin))}":
            return 0.0
    return float(left == 0)


def needs_a_foreign_coin(prompt: str) -> bool:
    *coins, amount = _numbers(prompt)
    return amount % math.gcd(*(coin for coin in coins if coin in FAMILIAR)) > 0


def _numbers(prompt: str) -> list[int]:
    return [int(word.lstrip("=")) for word in prompt.split()]


def _draw(rng: random.Random) -> str:
    hard = rng.random() < OUT_OF_REACH
    while True:
        coins = rng.sample(FAMILIAR, rng.choice((2, 3)))
        amount = max(coins) * FEWEST_COINS + rng.randrange(max(coins) * SPREAD)
        coins += rng.sample(FOREIGN, 3 - len(coins))
        prompt = " ".join([*map(str, sorted(coins)), f"={amount}"])
        if amount % math.gcd(*coins) == 0 and needs_a_foreign_coin(prompt) == hard:
            return prompt


def _worked_example(rng: random.Random) -> tuple[str, str]:
    prompt = _draw(rng)
    *coins, left = _numbers(prompt)
    words: list[str] = []
    while fitting := [coin for coin in coins if coin in FAMILIAR and coin <= left]:
        if len(words) == 2 * MOST_COINS:
            return prompt, " ".join(words)
        [coin] = rng.choices(fitting, [coin**0.5 for coin in fitting])
        left -= coin
        words += [str(coin), f"={left}"]
    return prompt, " ".join([*words, END])


TASK = Task(
    words=[
        *map(str, (*FAMILIAR, *FOREIGN)),
        *(f"={n}" for n in range(max(FAMILIAR) * (FEWEST_COINS + SPREAD))),
    ],
    draw=_draw,
    is_held_out=lambda prompt: one_in(8, prompt),
    worked_example=_worked_example,
    sizes=(3000, 400),
    warm_up_steps=1200,
)
