from itertools import combinations

import numpy as np
import pytest

from cero.evaluation.scores import estimate, pass_at_k, score_sets


@pytest.mark.parametrize("successes", range(7))
@pytest.mark.parametrize("k", [1, 2, 6])
def test_pass_at_k_is_the_share_of_subsets_with_a_success(successes, k):
    subsets = list(combinations([index < successes for index in range(6)], k))
    assert pass_at_k(6, successes, k) == pytest.approx(sum(map(any, subsets)) / len(subsets))


def test_the_average_weighs_sets_equally():
    scores = score_sets({"small": [6], "large": [0, 0, 3]}, samples=6)
    assert list(scores["average"]) == ["avg@6", "pass@1", "pass@2", "pass@4", "pass@6"]
    assert scores["sets"]["large"]["avg@6"]["value"] == pytest.approx(1 / 6)
    assert scores["average"]["avg@6"]["value"] == pytest.approx(7 / 12)
    assert scores["average"]["pass@6"]["value"] == pytest.approx(2 / 3)


def test_no_success_in_thirty_is_not_certainty():
    assert estimate([np.zeros(30)]) == pytest.approx({"value": 0, "low": 0, "high": 0.1135}, abs=1e-4)


def test_the_interval_covers_the_truth_about_95_times_in_100():
    rng = np.random.default_rng(0)
    intervals = [estimate([rng.binomial(16, rng.beta(0.3, 0.9, 30)) / 16]) for _ in range(1000)]
    assert 0.92 < np.mean([interval["low"] <= 0.25 <= interval["high"] for interval in intervals]) < 0.98
