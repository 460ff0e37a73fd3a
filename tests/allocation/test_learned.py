import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import betabinom, norm

from cero.allocation import AllocatorConfig, create_allocator, prior
from cero.errors import UserError

SIZE = 600


def learned(features=None, size=SIZE, budget=6000, batch=60, seed=0, **settings):
    config = AllocatorConfig(name="cero_learned", budget=budget, **settings)
    ids = [str(index) for index in range(size)]
    return create_allocator(config, ids, seed=seed, batch_rollouts=batch, features=features)


def drive(allocator, rates, steps=10**9):
    plans = []
    while not allocator.finished and len(plans) < steps:
        plans.append(plan := allocator.plan(allocator.batch_rollouts))
        random = np.random.default_rng([9, plan.epoch])
        allocator.observe(plan, random.binomial(plan.counts, rates[plan.prompts]))
    return plans


def signal(plans, rates):
    """p(1 − p) a rollout, over that of uniform draws."""
    drawn = rates[np.concatenate([plan.prompts for plan in plans])]
    return (drawn * (1 - drawn)).mean() / (rates * (1 - rates)).mean()


def three_classes():
    """Hopeless, uncertain and mastered prompts, and features that show the class through noise."""
    kinds = np.arange(SIZE) % 3
    features = np.eye(3)[kinds].repeat(4, axis=1) + np.random.default_rng(0).normal(0, 0.3, (SIZE, 12))
    return kinds, np.array([0.0, 0.5, 1.0])[kinds], features


def test_the_objective_is_the_beta_binomial_posterior_and_has_its_gradient():
    random = np.random.default_rng(0)
    features = random.normal(size=(30, 3)).astype(np.float32)
    wins, losses = random.integers(0, 4, (2, 30)).astype(float)

    def plain(theta):
        mean, strength = 1 / (1 + np.exp(-(features @ theta[:3] + theta[3]))), np.exp(theta[4])
        likelihood = betabinom.logpmf(wins, wins + losses, strength * mean, strength * (1 - mean)).sum()
        return -likelihood - norm.logpdf(theta, [0, 0, 0, 0, np.log(2)], [3, 3, 3, 1, 1]).sum()

    first, second = random.normal(size=(2, 5))
    (value, gradient), (other, _) = (
        prior.negative_log_posterior(theta, features, wins, losses) for theta in (first, second)
    )
    assert value - other == pytest.approx(plain(first) - plain(second), abs=1e-4)
    assert gradient == pytest.approx(approx_fprime(first, plain, 1e-6), abs=1e-3)


def test_compressing_keeps_the_standardised_inner_products():
    raw = np.random.default_rng(0).normal(5, [1, 100, 0.01, 0], (50, 4))
    standard = (raw - raw.mean(axis=0))[:, :3] / raw.std(axis=0)[:3] / 2
    turned = prior.compress(raw.astype(np.float32))
    assert turned @ turned.T == pytest.approx(standard @ standard.T, abs=1e-3)


def test_features_predict_prompts_that_were_never_drawn():
    _, rates, features = three_classes()
    allocator = learned(features)
    drive(allocator, rates, steps=5)
    unseen = allocator.rollouts == 0
    assert np.abs(allocator.prior_mean - rates)[unseen].mean() < 0.15


def test_good_features_raise_the_signal():
    _, rates, features = three_classes()
    informed, blind = (signal(drive(learned(f, budget=1200), rates), rates) for f in (features, None))
    assert informed > 2.2 > 1.3 > blind


def test_features_that_say_nothing_cost_little():
    rates = np.random.default_rng(1).beta(0.3, 0.3, SIZE)
    noise = np.random.default_rng(2).normal(size=(SIZE, 256))
    with_noise, without = (signal(drive(learned(features), rates), rates) for features in (noise, None))
    assert with_noise > max(1.3, 0.9 * without)


@pytest.mark.parametrize("rate", [0.0, 0.3, 1.0])
@pytest.mark.parametrize(
    "features", [np.full((SIZE, 4), 7.1), np.random.default_rng(0).normal(size=(SIZE, 16))]
)
def test_prompts_that_are_all_alike_are_drawn_about_evenly(rate, features):
    allocator = learned(features, budget=12_000)
    drive(allocator, np.full(SIZE, rate))
    assert allocator.prior_mean.mean() == pytest.approx(rate, abs=0.04)
    assert 3 <= allocator.rollouts.min() <= allocator.rollouts.max() <= 50


def test_a_class_that_was_written_off_is_found_again():
    kinds, rates, features = three_classes()
    allocator = learned(features, budget=10**6)
    drive(allocator, rates, steps=150)
    assert allocator.prior_mean[kinds == 0].mean() < 0.1
    assert allocator.chances.min() >= 0.05 / SIZE
    late = drive(allocator, np.where(kinds == 0, 0.5, rates), steps=150)[-20:]
    assert np.mean([kinds[plan.prompts] == 0 for plan in late]) > 0.3


@pytest.mark.parametrize(("size", "group", "budget"), [(1, 1, 7), (5, 1, 101), (50, 4, 203), (600, 1, 61)])
def test_the_budget_is_spent_on_distinct_prompts(size, group, budget):
    allocator = learned(size=size, budget=budget, group_size=group)
    plans = drive(allocator, np.full(size, 0.5))
    assert sum(plan.counts.sum() for plan in plans) == allocator.rollouts.sum() == budget
    assert all(len(set(plan.prompts)) == len(plan.prompts) and plan.counts.max() <= group for plan in plans)


def test_evidence_fades_with_its_half_life():
    allocator = learned(size=2, batch=1, learned={"prior": "fixed", "half_life": 1})
    drive(allocator, np.ones(2), steps=30)
    allocator.plan(1)
    assert (allocator.posterior_a - 1).sum() == pytest.approx(2)  # 1 + 1/2 + 1/4 + ...


def test_the_saved_state_holds_the_features_and_goes_on_exactly():
    _, rates, features = three_classes()
    first, second = learned(features), learned()
    drive(first, rates, steps=7)
    second.load_state_dict(first.state_dict())
    assert not second.wants_features
    drive(first, rates), drive(second, rates)
    np.testing.assert_equal(first.state_dict(), second.state_dict())


@pytest.mark.parametrize("features", [np.zeros((SIZE - 1, 2)), np.zeros(SIZE), np.full((SIZE, 2), np.nan)])
def test_bad_features_are_refused(features):
    with pytest.raises(UserError, match="finite numbers for each of the 600 prompts"):
        learned(features)


def test_a_fit_needs_no_torch():
    script = (
        "import sys; from cero.allocation import AllocatorConfig as C, create_allocator as make\n"
        "a = make(C(name='cero_learned'), 'abc', seed=0, batch_rollouts=1, features=[[0], [1], [2]])\n"
        "a.observe(a.plan(1), [1]); a.plan(1); assert 'scipy.optimize' in sys.modules and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("name", ["cero", "cero_rounds", "uniform", "dapo", "knapsack"])
@pytest.mark.parametrize("budget", [300, 2000])
def test_every_rule_takes_a_budget_in_rollouts(name, budget):
    ids = [str(index) for index in range(100)]
    allocator = create_allocator(AllocatorConfig(name=name, budget=budget), ids, seed=0, batch_rollouts=32)
    drive(allocator, np.full(100, 0.5))
    assert (0.8 if name == "cero_rounds" else 1) * budget <= allocator.spent <= budget == allocator.budget


def test_hardness_moves_the_draws_towards_prompts_that_mostly_fail():
    def odds(hardness):
        config = AllocatorConfig(name="cero_learned", learned={"hardness": hardness, "floor": 0})
        allocator = create_allocator(config, ["hard", "easy"], seed=0, batch_rollouts=2)
        allocator.posterior_a, allocator.posterior_b = np.array([1.0, 3.0]), np.array([3.0, 1.0])
        return allocator.chances[0] / allocator.chances[1]

    assert [odds(0), odds(2)] == pytest.approx([1, 9])
