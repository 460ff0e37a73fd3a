"""A built-in task with many steps and many right answers. It needs no library, since reward workers import it."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cero.records import Problem, problem_id

END = "<end>"


@dataclass(frozen=True)
class Task:
    """Prompts and responses are words with spaces between them, and each word is a token."""

    words: Sequence[str]
    draw: Callable[[random.Random], str]  # a prompt
    is_held_out: Callable[[str], bool]  # by the prompt alone, so that no warm-up can see a held-out one
    worked_example: Callable[
        [random.Random], tuple[str, str]
    ]  # a prompt, and a response for SFT, with any END
    sizes: tuple[int, int]  # of the training set and the held-out one
    warm_up_steps: int

    def problems(self, *, held_out: bool) -> list[Problem]:
        rng, drawn = random.Random(int(held_out)), dict[str, None]()
        while len(drawn) < self.sizes[held_out]:
            if self.is_held_out(prompt := self.draw(rng)) == held_out:
                drawn[prompt] = None
        return [Problem(problem_id(prompt), prompt, gold="") for prompt in drawn]


def one_in(count: int, key: object) -> bool:
    return int(problem_id(repr(key)), 16) % count == 0
