import math

import numpy as np
import pytest

from cero.allocation.simulation.pools import synthetic_pool
from cero.errors import UserError
from tests.allocation.driving import finish, make, step


def test_cero_by_hand():
    # B = 128, and the price's step is 1/32. It starts at 2/3, as every slope does.
    allocator = make(4, epochs=4)
    plan = allocator.plan(1000)
    # Skip: −8/32. Take: +(16 − 128/15)/32. Take: +(16 − 112/14)/32. Skip: −(96/13)/32.
    assert plan.prompts.tolist() == allocator.order[1:3].tolist()
    assert allocator.metrics()["price"] == pytest.approx(2 / 3 + (16 - 128 / 15) / 32)
    allocator.observe(plan, [8, 0])
    assert allocator.price == pytest.approx(2 / 3 + (16 - 128 / 15 - 96 / 13) / 32)
    # 8 of 16: q rose, so z is at its cap and the gradient is 0. 0 of 16: the slope falls by 1/√K.
    assert allocator.slope[allocator.order] == pytest.approx([2 / 3, 2 / 3, 1 / 6, 2 / 3])


def test_cero_slope_by_hand_when_the_utility_bends():
    allocator = make(1, epochs=4, rollouts_per_prompt=16, eta=1.0)
    allocator.observe(allocator.plan(1), [8])
    rate = 81 / (18 * 19)
    supported = math.log(rate / (1 / 6)) / rate
    assert allocator.slope[0] == pytest.approx(2 / 3 - (16 - supported / 4) / 32)


def test_cero_equals_the_rule_applied_one_prompt_at_a_time():
    size, epochs, eta = 40, 6, 0.02
    allocator = make(size, epochs=epochs, eta=eta, ageing=False)
    a, b, slope = np.ones(size), np.ones(size), np.full(size, 2 / 3)
    price, left, visits = 2 / 3, epochs * size * 8, epochs * size
    for epoch in range(epochs):
        while allocator.epoch == epoch:
            plan = allocator.plan(20)
            allocator.observe(plan, plan.prompts % 17)
        for i in allocator.order:
            n = min(16, left) if slope[i] > price or left > 16 * (visits - 1) else 0
            price = np.clip(price + (n - left / visits) / (16 * math.sqrt(size)), 0, 1)
            left, visits = left - n, visits - 1
            a[i], b[i] = a[i] + min(n, i % 17), b[i] + n - min(n, i % 17)
            q = a[i] * b[i] / ((a[i] + b[i]) * (a[i] + b[i] + 1))
            z = np.clip(math.log(4 * q / slope[i]) / (eta * q), 0, epochs * 16)
            slope[i] = np.clip(slope[i] - (n - z / epochs) / (16 * math.sqrt(epochs)), 1e-12, 4 * q)
            assert allocator.counts[i] == n
        assert allocator.slope == pytest.approx(slope)
        assert allocator.price == pytest.approx(price)


def test_forgetting_decays_towards_the_prior():
    allocator = make(1, rollouts_per_prompt=16, prior=(2, 3), forgetting=0.25)
    allocator.observe(allocator.plan(1), [4])
    assert (allocator.posterior_a[0], allocator.posterior_b[0]) == (3, 6)


def test_rounds_forgets_as_much_as_k_epochs_would():
    allocator = make(
        10, name="cero_rounds", epochs=2, forgetting=0.5, rounds={"count": 8}, pass_rates=[0] * 10
    )
    while not allocator.finished:
        allocator.observe(plan := allocator.plan(1), plan.counts)
    assert allocator.epoch == 8
    assert allocator.posterior_b == pytest.approx([1 + 16 * 0.5**2] * 10)


def test_forgetting_brings_back_prompts_that_were_too_hard():
    def share_that_returns(forgetting):
        allocator = make(200, epochs=16, ageing=False, forgetting=forgetting)
        rates = np.where(np.arange(200) < 50, 0, 0.2)
        while allocator.spent < allocator.budget / 3:
            step(allocator, rates)
        early = allocator.rollouts[:50].copy()
        finish(allocator, np.where(rates == 0, 0.5, rates))
        return (allocator.rollouts[:50] > early)[early > 0].mean()

    assert share_that_returns(1.0) < 0.1
    assert share_that_returns(0.5) > 0.9


def test_a_higher_eta_spreads_the_budget_wider():
    rates = synthetic_pool("spread", 200)[0]
    spreads = []
    for eta in (0.001, 0.03, 1.0):
        finish(allocator := make(200, eta=eta), rates)
        spreads.append(allocator.rollouts.std())
    assert spreads[0] > 1.2 * spreads[1] > 1.2**2 * spreads[2]


def test_a_stronger_prior_gives_failed_prompts_more_tries():
    rates = np.where(np.arange(200) < 50, 0, 0.15)
    tries = []
    for prior in ((0.2, 0.2), (8, 8)):
        finish(allocator := make(200, prior=prior), rates)
        tries.append(allocator.rollouts[:50].mean())
    assert tries[1] > 1.5 * tries[0]


def test_printed_by_hand():
    allocator = make(2, name="cero_printed", epochs=4, printed={"slope_lr": 1e-9})
    assert len(step(allocator, [0, 0]).prompts) == 0
    rate = 0.001 / 6
    slope = 1e-7 + 1e-9 * math.log(rate / 1e-7) / rate / 4
    assert allocator.slope == pytest.approx([slope, slope])
    assert allocator.price == 0
    assert step(allocator, [0, 0]).counts.tolist() == [16, 16]
    assert allocator.price == pytest.approx(5e-5 * (32 - 32 / 4))


def test_printed_oscillates_and_says_why_it_left_budget():
    size = 17_917
    allocator = make(size, name="cero_printed")
    rates, shares, prices = synthetic_pool("spread", size)[0], [], []
    while not allocator.finished:
        assert allocator.unspent_reason() is None
        shares.append(len(step(allocator, rates, room=allocator.budget).prompts) / size)
        prices.append(allocator.metrics()["price"])
    assert shares == [0, 1, 0, 0, 1, 0, 0, 0, 1, 0]
    assert prices[1] == pytest.approx(8.6, abs=0.01)
    assert "(40%) unspent: its price" in allocator.unspent_reason()


def test_rounds_by_hand():
    # B = 8 groups, R = 2, γ = 1/2.
    allocator = make(4, name="cero_rounds", epochs=2, rounds={"count": 4, "max_groups": 3})
    plan = allocator.plan(1)
    assert plan.counts.tolist() == [8, 8, 8]
    allocator.observe(plan, [4, 0, 8])
    rate = 4 * (25 / 110) / 2
    supported = math.log(rate / (1 / 3)) / rate
    expected = [2 / 3 - (1 - supported / 4) / 2, 1 / 6, 1 / 6, 2 / 3]
    assert allocator.slope[allocator.order] == pytest.approx(expected)
    assert allocator.price == pytest.approx(0.5 + 0.5 * (3 - 2) / 2)


@pytest.mark.parametrize("seed", range(3))
def test_rounds_gives_the_later_papers_schedule(seed):
    allocator = make(8000, name="cero_rounds", epochs=4, batch=512, seed=seed)
    spends = np.array([plan.counts.sum() for plan in finish(allocator, synthetic_pool("spread", 8000)[0])])
    assert (len(spends), spends.max(), spends.sum()) == (500, 66 * 8, 256_000)
    assert np.cumsum(spends - 512).max() == 1920
    # Which late rounds come out empty depends on the rewards drawn.
    assert np.count_nonzero(spends) == pytest.approx(488, abs=2)


def test_rounds_that_cannot_hold_the_budget_are_refused():
    with pytest.raises(UserError, match="cannot spend a budget of 1,000 groups"):
        make(100, name="cero_rounds", rounds={"count": 10, "max_groups": 5})
