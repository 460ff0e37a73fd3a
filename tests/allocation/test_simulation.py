import itertools

import numpy as np
import pytest

from cero.allocation import AllocatorConfig
from cero.allocation.simulation.comparison import compare, regret_curve
from cero.allocation.simulation.pools import synthetic_pool
from cero.allocation.simulation.runs import simulate
from cero.allocation.simulation.trace import read_visits, replayed_pool, replayed_span


@pytest.fixture(scope="module")
def trace(public_data):
    return replayed_pool(replayed_span(read_visits(public_data / "traces" / "deepscaler_1209.csv")))


def versus_uniform(pool, epochs=10, warm=False, ageing=True):
    configs = {name: AllocatorConfig(name=name, epochs=epochs, ageing=ageing) for name in ("uniform", "cero")}
    return compare(configs, pool, 3, None, warm)["cero"]


def test_measures_by_hand():
    # Groups of 64 at p = 0.5 are always mixed. The second stage starts half way through the budget.
    pool = np.array([[0.5, 0.5, 0, 1], [0.5, 0, 0, 1]])
    measures = simulate(AllocatorConfig(name="uniform", epochs=2, rollouts_per_prompt=64), pool, 0).measures
    assert measures == {
        "spent": 1,
        "effective_prompt_ratio": 3 / 8,
        "effective_rollout_ratio": 3 / 8,
        "signal_per_rollout": 0.25 * 3 / 8,
        "coverage": 1,
    }


def test_unspent_budget_gives_no_signal():
    measures = simulate(AllocatorConfig(name="cero_printed", epochs=1), np.full((1, 5), 0.5), 0).measures
    assert (measures["signal_per_rollout"], measures["coverage"]) == (0, 0)
    assert measures["effective_prompt_ratio"] is None


@pytest.mark.parametrize(
    ("ageing", "effective", "signal", "coverage"), [(True, 0.78, 1.4, 0.95), (False, 0.8, 1.5, 0.94)]
)
def test_cero_on_the_real_trace(trace, ageing, effective, signal, coverage):
    assert trace.shape == (44, 1209)
    cero = versus_uniform(trace, ageing=ageing)
    assert cero["spent"] >= 0.995
    assert cero["effective_prompt_ratio"] >= effective
    assert cero["signal_vs_uniform"] >= signal
    assert cero["coverage"] >= coverage


def test_ageing_keeps_up_with_a_pool_that_is_being_learned():
    ours, papers = (
        versus_uniform(synthetic_pool("learning", 1000), ageing=ageing) for ageing in (True, False)
    )
    assert ours["coverage"] >= 0.995 and papers["coverage"] < 0.75
    assert ours["signal_vs_uniform"] > 1.15 * papers["signal_vs_uniform"]


def test_a_warm_start_rescues_a_short_run_on_the_real_trace(trace):
    assert versus_uniform(trace, epochs=4)["signal_vs_uniform"] < 1.35
    assert versus_uniform(trace, epochs=4, warm=True)["signal_vs_uniform"] >= 1.55


@pytest.mark.parametrize("pool", ["hard", "easy"])
def test_defaults_hold_on_lopsided_pools(pool):
    cero = versus_uniform(synthetic_pool(pool, 1000))
    assert cero["spent"] >= 0.995
    assert cero["signal_vs_uniform"] >= 1.5
    assert cero["coverage"] >= 0.94


def test_the_revisits_of_an_ageing_rule_cost_little_where_q_is_known():
    curve = regret_curve(AllocatorConfig(), 500, [16, 256], seeds=1)
    assert curve[0]["share_of_optimum"] >= 0.9 and curve[1]["share_of_optimum"] >= 0.98


def test_the_papers_rule_nears_the_optimum_and_regret_grows_slower_than_the_root_of_k():
    curve = regret_curve(AllocatorConfig(ageing=False), 500, [4, 16, 64, 256], seeds=3)
    assert 0.99 <= curve[2]["share_of_optimum"] <= 1
    for shorter, longer in itertools.pairwise(point["regret_over_sqrt_epochs"] for point in curve):
        assert 0 < longer < shorter
