"""The built-in task: sums or products of graded difficulty."""

import random
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice

from cero.config.arithmetic import ArithmeticConfig
from cero.errors import UserError
from cero.records import Problem, problem_id

MOST_DRAWS_A_PROBLEM = 200
HELD_OUT_ONE_IN = 5
WORKED_SUMS, WORKED_PROBLEMS = "builtin:worked_sums", 32


def additions(
    largest_operands: Sequence[int], seed: int, *, held_out: bool, operation: str = "sum"
) -> Iterator[Problem]:
    """An endless stream from one side of the split.

    The side depends on the pair of operands alone, so no seed, size or warm-up can train on a held-out sum.
    """
    rng = random.Random(seed)
    while True:
        largest = rng.choice(largest_operands)
        left, right = rng.randint(0, largest), rng.randint(0, largest)
        pair = f"{min(left, right)}+{max(left, right)}"
        if (zlib.crc32(pair.encode()) % HELD_OUT_ONE_IN == 0) == held_out:
            sign, gold = ("+", left + right) if operation == "sum" else ("*", left * right)
            question = f"What is {left} {sign} {right}?"
            yield Problem(problem_id(question), question, str(gold))


def arithmetic_split(config: ArithmeticConfig) -> tuple[list[Problem], list[Problem]]:
    """The training problems and the held-out ones."""
    return _distinct(config, config.train_size, held_out=False), _distinct(
        config, config.eval_size, held_out=True
    )


def worked_sums(config: ArithmeticConfig) -> list[dict[str, str]]:
    """A few of the training problems, each with its answer written out as an equation."""
    problems = _distinct(config, min(WORKED_PROBLEMS, config.train_size), held_out=False)
    return [
        {"problem": p.text, "solution": f"{p.text.removeprefix('What is ')[:-1]} = {p.gold}"}
        for p in problems
    ]


def _distinct(config: ArithmeticConfig, size: int, *, held_out: bool) -> list[Problem]:
    drawn: dict[str, Problem] = {}
    stream = additions(config.largest_operands, config.seed, held_out=held_out, operation=config.operation)
    for problem in islice(stream, size * MOST_DRAWS_A_PROBLEM):
        drawn[problem.id] = problem
        if len(drawn) == size:
            return list(drawn.values())
    key = "eval_size" if held_out else "train_size"
    raise UserError(
        f"data.arithmetic.{key} is {size}, but the operands give only {len(drawn)} such problems. "
        f"Lower {key} or raise largest_operands."
    )
