import re
from itertools import islice

import pytest

from cero.builtin_tasks.arithmetic import additions, arithmetic_split
from cero.config.arithmetic import ArithmeticConfig
from cero.errors import UserError


def operands(problem):
    return tuple(sorted(map(int, re.findall(r"\d+", problem.text))))


def test_golds_are_the_sums_and_problems_are_distinct():
    train, held_out = arithmetic_split(ArithmeticConfig())
    assert len({problem.id for problem in train + held_out}) == 256 + 64
    assert all(int(problem.gold) == sum(operands(problem)) for problem in train + held_out)


def test_no_seed_trains_on_a_held_out_sum_even_with_its_operands_swapped():
    _, held_out = arithmetic_split(ArithmeticConfig(largest_operands=[30]))
    trained = {operands(problem) for problem in islice(additions([9, 30], seed=5, held_out=False), 20_000)}
    assert not trained & {operands(problem) for problem in held_out}


def test_asking_for_more_problems_than_exist_is_refused():
    with pytest.raises(UserError, match="train_size is 256, but the operands give only"):
        arithmetic_split(ArithmeticConfig(largest_operands=[9]))
