import numpy as np
import pytest
from scipy import stats

from cero.allocation.ageing import RETENTIONS, fit_of_retentions, leaning_to_hard
from cero.allocation.simulation.pools import synthetic_pool
from cero.allocation.utility import informativeness
from cero.runs.migration.checkpoint import todays_parts
from tests.allocation.driving import as_lists, finish, make, step

ADDED = ("_ages", "_kept", "_fits", "_earlier", "_last_visit", "_unjudged")


def through(allocator, pool, until=1.0):
    plans = []
    while not allocator.finished and allocator.spent < until * allocator.budget:
        plans.append(step(allocator, pool[len(pool) * allocator.spent // allocator.budget]))
    return plans


def test_the_fit_is_the_beta_binomials_on_revisited_prompts():
    old, new = np.array([[3.0, 0, 5], [9, 0, 5]]), np.array([[7.0, 4, 0], [1, 4, 0]])
    theirs = stats.betabinom.logpmf(7, 8, 2 + 3 * RETENTIONS, 1 + 9 * RETENTIONS)
    ours = fit_of_retentions((2, 1), old, new)
    assert ours - ours[0] == pytest.approx(theirs - theirs[0])


def test_leaning_is_q_at_a_power_of_one_and_peaks_on_harder_prompts_above_it():
    a, b = np.array([1, 3.5, 1e15]), np.array([1, 9, 3e15])
    assert leaning_to_hard(a, b, 1) == pytest.approx(informativeness(a, b))
    rates = np.arange(1, 300) / 300
    worth = leaning_to_hard(1e9 * rates, 1e9 * (1 - rates), 2)
    assert (rates[worth.argmax()], worth.max()) == pytest.approx((1 / 3, 1 / 4))


@pytest.mark.parametrize("pool", ["spread", "hard", "easy"])
def test_where_pass_rates_hold_still_it_is_the_papers_rule(pool):
    rates = synthetic_pool(pool, 500)[0]
    ours, papers = (as_lists(finish(make(500, epochs=8, ageing=ageing), rates)) for ageing in (True, False))
    assert ours == papers


def test_the_faster_the_pass_rates_move_the_less_is_kept():
    log_odds, kept = np.random.default_rng(0).normal(0, 2, 2000), []
    for rise in (0, 3, 9):
        pool = 1 / (1 + np.exp(-log_odds - np.linspace(-rise / 2, rise / 2, 50)[:, None]))
        through(allocator := make(2000), pool, until=0.6)
        kept.append(allocator.metrics()["evidence_kept"])
    assert 1 == kept[0] > kept[1] > kept[2]


@pytest.mark.parametrize(("ageing", "share"), [(True, 1), (False, 0)])
def test_a_prompt_comes_back_though_nothing_that_is_sampled_moves(ageing, share):
    allocator, rates = make(200, epochs=16, ageing=ageing), np.where(np.arange(200) < 50, 0, 0.5)
    while allocator.epoch < 4:
        step(allocator, rates)
    early = allocator.rollouts[:50].copy()
    finish(allocator, np.full(200, 0.5))
    assert (allocator.rollouts[:50] > early)[early > 0].mean() == share


def test_hopeless_prompts_are_tried_ever_more_rarely():
    finish(allocator := make(100, epochs=128), np.where(np.arange(100) < 25, 0, 0.5), room=800)
    assert set(allocator.rollouts[:25] // 16) <= {4, 5}


def test_a_state_from_before_ageing_goes_on_under_the_papers_rule():
    pool = synthetic_pool("learning", 200)
    through(begun := make(200, ageing=False), pool, until=0.35)
    released = {name: value for name, value in begun.state_dict().items() if name not in ADDED}
    (resumed := make(200)).load_state_dict(
        todays_parts({"allocator": released, "store": {}}, {})["allocator"]
    )
    (again := make(200)).load_state_dict(resumed.state_dict())
    (aged := make(200)).load_state_dict(begun.state_dict() | {"_ages": np.array(True)})
    rest = as_lists(through(begun, pool))
    assert as_lists(through(resumed, pool)) == as_lists(through(again, pool)) == rest
    assert as_lists(through(aged, pool)) != rest


def test_an_ageing_run_resumes_exactly_from_the_middle_of_an_epoch():
    pool = synthetic_pool("learning", 200)
    through(begun := make(200, epochs=12), pool, until=0.47)
    (resumed := make(200, epochs=12)).load_state_dict(begun.state_dict())
    assert begun.metrics()["evidence_kept"] < 1
    assert as_lists(through(resumed, pool)) == as_lists(through(begun, pool))
