import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cero.allocation.knapsack import add_by_value, share_out
from tests.allocation.driving import make, step


@given(rates=st.lists(st.floats(0.01, 0.99), min_size=1, max_size=4), extra=st.integers(0, 7))
def test_greedy_matches_brute_force(rates, extra):
    p = np.array(rates)

    def value(n):
        return ((1 - p**n - (1 - p) ** n) * p * (1 - p) ** 2).sum(axis=-1)

    every = np.array(list(itertools.product(range(extra + 1), repeat=len(p))))
    counts = add_by_value(np.full(len(p), 2), p, extra)
    assert counts.sum() == 2 * len(p) + extra
    assert value(counts) == pytest.approx(value(2 + every[every.sum(axis=1) == extra]).max(), rel=1e-12)


@pytest.mark.parametrize(
    ("rates", "total", "expected"),
    [
        ([0.5, 0, 0, 1], 32, [5, 13, 12, 2]),  # p = 0.5 wants ⌊ln 0.1 / ln 0.5⌋ = 3 more
        ([0.5, 1, 1], 25, [5, 10, 10]),
        ([0.1, 0], 16, [14, 2]),
        ([0.5, 0.5], 16, [8, 8]),
        ([0, 1, 1], 150, [128, 11, 11]),
        ([0.001, 1], 200, [128, 72]),
    ],
)
def test_sharing_by_hand(rates, total, expected):
    assert share_out(np.array(rates, float), total).tolist() == expected


def test_only_the_latest_rewards_count_and_new_prompts_get_the_average():
    allocator = make(2, name="knapsack", rollouts_per_prompt=4, epochs=20)

    def visit(rates):
        step(allocator, rates)
        return allocator.rollouts.copy()

    visit([0, 1])
    assert visit([0, 1]).tolist() == [8, 8]
    assert visit([0, 1]).tolist() == [8 + 6, 8 + 2]
    for _ in range(10):
        before = visit([1, 0])
    assert (visit([1, 0]) - before).tolist() == [2, 6]
    assert allocator.advantage_limit == 5
