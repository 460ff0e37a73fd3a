import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cero.allocation.utility import conjugate, informativeness, offline_optimum, supported_rollouts, utility


def test_informativeness_is_the_mean_reward_variance_under_the_posterior():
    p = np.linspace(0, 1, 100_001)
    density = p**2 * (1 - p) ** 6
    assert informativeness(3.0, 7.0) == pytest.approx(np.average(p * (1 - p), weights=density))


@pytest.mark.parametrize("slope", [0.001, 0.05, 0.2, 0.3])
def test_conjugate_and_its_gradient_match_a_numerical_minimum(slope):
    rollouts = np.linspace(0, 40, 400_001)
    values = slope * rollouts - (1 - np.exp(-0.2 * rollouts))
    assert conjugate(slope, 0.2) == pytest.approx(values.min(), abs=1e-8)
    assert supported_rollouts(slope, 0.2) == pytest.approx(rollouts[values.argmin()], abs=1e-3)


@given(
    rates=st.lists(st.sampled_from([1e-9, 1e-4, 0.1]) | st.floats(1e-3, 3), min_size=1, max_size=4),
    budget=st.integers(0, 22),
    cap=st.integers(1, 5),
)
def test_offline_optimum_matches_brute_force(rates, budget, cap):
    rates = np.array(rates)
    every = np.array(list(itertools.product(range(cap + 1), repeat=len(rates))))
    best = (1 - np.exp(-rates * every[every.sum(axis=1) <= budget])).sum(axis=1).max()
    counts = offline_optimum(rates, budget, cap)
    assert counts.sum() == min(budget, cap * len(rates))
    assert 0 <= counts.min() <= counts.max() <= cap
    assert utility(counts, rates).sum() == pytest.approx(best, abs=1e-13)
