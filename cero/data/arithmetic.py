"""The built-in task: additions of graded difficulty."""

import random

from cero.config.arithmetic import ArithmeticConfig
from cero.data.identity import problem_id
from cero.errors import UserError
from cero.records import Problem

MOST_DRAWS_A_PROBLEM = 200


def addition(left: int, right: int) -> Problem:
    question = f"What is {left} + {right}?"
    return Problem(problem_id(question), question, str(left + right))


def arithmetic_split(config: ArithmeticConfig) -> tuple[list[Problem], list[Problem]]:
    """Training and held-out problems from one distribution, with no pair of operands in common."""
    rng = random.Random(config.seed)
    wanted = config.train_size + config.eval_size
    drawn: dict[frozenset[int], Problem] = {}
    for _ in range(wanted * MOST_DRAWS_A_PROBLEM):
        largest = rng.choice(config.largest_operands)
        left, right = rng.randint(0, largest), rng.randint(0, largest)
        drawn.setdefault(frozenset((left, right)), addition(left, right))
        if len(drawn) == wanted:
            problems = list(drawn.values())
            rng.shuffle(problems)  # small operands run out early, so the order of drawing is biased
            return problems[: config.train_size], problems[config.train_size :]
    raise UserError(
        f"data.arithmetic asks for {wanted} problems, but its operands give only about {len(drawn)}. "
        "Raise largest_operands, or lower train_size or eval_size."
    )
