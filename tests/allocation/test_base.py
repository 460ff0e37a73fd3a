"""What must hold for every allocator."""

import io

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from cero.allocation.factory import RULES
from cero.errors import UserError
from tests.allocation.driving import as_lists, finish, make, step

every_rule = pytest.mark.parametrize("name", RULES)
runs = given(
    rates=st.lists(st.sampled_from([0.0, 1.0]) | st.floats(0, 1), min_size=1, max_size=12),
    epochs=st.integers(1, 5),
    average=st.integers(2, 9),
    headroom=st.integers(0, 9),
    room=st.integers(1, 70),
)


def with_corner_cases(test):
    for rates in ([0.5], [0.0] * 7, [1.0] * 7):
        for epochs, headroom in ((1, 0), (1, 5), (4, 0), (4, 5)):
            test = example(rates=rates, epochs=epochs, average=3, headroom=headroom, room=8)(test)
    return test


def build(name, rates, epochs, average, headroom, room, **more):
    if name in ("uniform", "dapo", "cero_rounds"):
        more["group_size"] = average + headroom
    sizes = {"rollouts_per_prompt": average, "max_rollouts": average + headroom}
    return make(len(rates), batch=room, name=name, epochs=epochs, **sizes, **more)


@every_rule
@runs
@with_corner_cases
def test_plans_keep_to_the_budget_and_the_caps(name, rates, epochs, average, headroom, room):
    allocator = build(name, rates, epochs, average, headroom, room)
    plans = finish(allocator, rates, room)
    cap = 128 if name == "knapsack" else average + headroom
    for plan in plans:
        assert ((plan.counts >= (1 if name == "cero_learned" else 2)) & (plan.counts <= cap)).all()
        assert plan.closes_batch == (name == "cero_rounds" and len(plan.counts) > 0)
        assert plan.closes_batch or plan.counts[:-1].sum() < room
    visits = [(plan.epoch, prompt) for plan in plans for prompt in plan.prompts]
    assert len(visits) == len(set(visits))
    assert allocator.spent == sum(plan.counts.sum() for plan in plans) <= epochs * len(rates) * average
    assert allocator.prompt_columns()["rollouts"].sum() == allocator.spent
    assert np.isfinite(list(allocator.metrics().values())).all()
    if name in ("cero", "uniform", "knapsack"):
        assert allocator.left <= 1
        assert allocator.unspent_reason() is None


@every_rule
@runs
@with_corner_cases
def test_saving_and_restoring_in_mid_epoch_changes_nothing(name, rates, epochs, average, headroom, room):
    settings = (name, rates, epochs, average, headroom, room)
    warm = {"pass_rates": rates} if name.startswith("cero") else {}
    straight = build(*settings, forgetting=0.8, **warm)
    resumed = build(*settings, forgetting=0.8, **warm)
    while not straight.finished:
        if len(rates) * epochs < 12 or straight.spent % 3 == 0:
            file = io.BytesIO()
            np.savez(file, **resumed.state_dict())
            file.seek(0)
            resumed = build(*settings, forgetting=0.8)
            resumed.load_state_dict(np.load(file, allow_pickle=False))
        assert resumed.metrics() == straight.metrics()
        assert as_lists([step(resumed, rates, room)]) == as_lists([step(straight, rates, room)])
    assert resumed.finished
    np.testing.assert_equal(resumed.state_dict(), straight.state_dict())


@every_rule
def test_the_seed_decides_the_plans(name):
    rates = np.linspace(0, 1, 30)
    first, again, other = (as_lists(finish(make(30, name=name, seed=seed), rates)) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("change", [{"name": "uniform"}, {"epochs": 3}, {"size": 10, "epochs": 5}])
def test_state_of_another_run_is_refused(change):
    with pytest.raises(UserError, match="another rule, number of prompts or budget"):
        make(**{"size": 5, **change}).load_state_dict(make(5).state_dict())


def test_calls_out_of_turn_are_refused():
    allocator = make(4, name="uniform", epochs=1)
    plan = allocator.plan(100)
    for call in (lambda: allocator.plan(1), allocator.state_dict):
        with pytest.raises(ValueError, match="latest plan first"):
            call()
    allocator.observe(plan, [0, 1, 2, 8])
    with pytest.raises(ValueError, match="once"):
        allocator.observe(plan, [0, 1, 2, 8])
    with pytest.raises(ValueError, match="not finished"):
        allocator.plan(1)


@pytest.mark.parametrize("successes", [[9], [-1], [0.5], [np.nan], [1, 1], []])
def test_impossible_successes_are_refused_and_change_nothing(successes):
    allocator = make(1, name="uniform")
    plan = allocator.plan(1)
    with pytest.raises(ValueError, match="whole number for each group"):
        allocator.observe(plan, successes)
    allocator.observe(plan, [3])
    assert (allocator.posterior_a[0], allocator.posterior_b[0]) == (4, 6)


@pytest.mark.parametrize("name", ["cero", "cero_learned", "cero_rounds"])
def test_prompts_that_never_get_a_verdict_draw_less_than_their_share(name):
    allocator, random = make(100, name=name, batch=256), np.random.default_rng(0)
    rates, generated = random.beta(0.5, 0.5, 100), np.zeros(100)
    while not allocator.finished:
        plan = allocator.plan(256)
        trials = np.where(plan.prompts < 20, 0, plan.counts)
        allocator.observe(plan, random.binomial(trials, rates[plan.prompts]), trials)
        generated[plan.prompts] += plan.counts
    assert 0 < generated[:20].mean() < 0.8 * generated.mean()
