"""The parts between the buffer and the learner: the posterior baseline, replay and thinning."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from cero.allocation import AllocatorConfig, Plan, create_allocator
from cero.batch.advantages import thin
from cero.batch.baseline import PosteriorBaseline
from cero.batch.store import Store
from cero.config.learner import LossConfig, OptimizerConfig, ReuseConfig
from cero.learner.schedule import learning_rate
from cero.records import Group, Rollout, Verdict
from tests.setups import stopped


def group(rewards, threshold=1.0, prompt=0, advantages=None):
    rollouts = [
        Rollout(np.arange(1 + n, dtype=np.int32), np.full(1 + n, -0.5, np.float32), stopped(n == 1))
        for n in range(len(rewards))
    ]
    return Group([prompt, 9], rollouts, [Verdict(r, r >= threshold) for r in rewards], advantages)


def score(baseline, groups, a, b, scale=1.0):
    plan = Plan(np.arange(len(groups)), np.array([len(g.rollouts) for g in groups]), 0)
    posterior = {"posterior_a": np.array(a), "posterior_b": np.array(b)}
    allocator = SimpleNamespace(**posterior, batch_rollouts=8, predicts=True)
    return [g.advantages for g in baseline.score(plan, groups, allocator, LossConfig(posterior_scale=scale))]


def scored_by(rule, groups, baseline=None, **loss):
    ids = [str(number) for number in range(len(groups))]
    allocator = create_allocator(AllocatorConfig(name=rule), ids, seed=0, batch_rollouts=8)
    plan = Plan(np.arange(len(groups)), np.array([len(g.rollouts) for g in groups]), 0)
    scored = (baseline or PosteriorBaseline(len(groups))).score(plan, groups, allocator, LossConfig(**loss))
    return np.array([g.advantages for g in scored])


@pytest.mark.parametrize("rule", ["uniform", "cero", "cero_learned", "knapsack"])
@pytest.mark.parametrize("reward", [0.0, 1.0, -3.0, 0.4])
def test_rewards_that_have_all_been_equal_have_no_advantage(rule, reward):
    groups = [group([reward, reward])] * 4
    assert not scored_by(rule, groups, posterior_scale=0.25, confidence_penalty=0.4).any()


def test_a_task_of_equal_rewards_has_no_advantage_beside_another():
    groups = [group([1, 0]), replace(group([1, 1]), task=1)]
    mixed, equal = scored_by("uniform", groups, posterior_scale=0.25)
    assert mixed.all() and not equal.any()


def test_that_rewards_have_differed_survives_a_checkpoint():
    before, after = PosteriorBaseline(2), PosteriorBaseline(2)
    scored_by("uniform", [group([1, 0])] * 2, before)
    after.load_state_dict(before.state_dict())
    assert (scored_by("uniform", [group([0, 0])] * 2, after) < 0).all()


def test_one_success_among_many_does_not_push_the_other_prompts_down():
    advantages = scored_by("uniform", [group([1, 0])] + [group([0, 0])] * 99)
    assert advantages[0, 0] == 1
    assert advantages[1:] == pytest.approx(
        -2 / 198 / 3
    )  # the prior of 2 at the others' rate, and one failure


@pytest.mark.parametrize(("worst", "best"), [(0, 1), (-20, 80)])
@pytest.mark.parametrize(("successes", "strength"), [(2, 0.6), (4, 0.2), (6, 0)])
def test_a_wrong_response_pays_for_its_probability_while_most_are_wrong(successes, strength, worst, best):
    rewards = [best] * successes + [worst] * (10 - successes)
    groups = [group(rewards[start : start + 2], threshold=best) for start in range(0, 10, 2)]
    paid = scored_by("uniform", groups) - scored_by("uniform", groups, confidence_penalty=0.5)
    probabilities = np.exp([-0.5, -1.0] * 5)
    assert paid.ravel() == pytest.approx(0.5 * strength * probabilities * (best - np.array(rewards)))


def test_a_batch_never_pays_more_than_it_has_earned():
    def paid(groups, baselines):
        free, penalised = baselines
        return scored_by("uniform", groups, free) - scored_by(
            "uniform", groups, penalised, confidence_penalty=1
        )

    baselines = PosteriorBaseline(50), PosteriorBaseline(50)
    assert paid([group([1, 0])] + [group([0, 0])] * 49, baselines).sum() == pytest.approx(1)
    assert not paid([group([0, 0])] * 50, baselines).any()


def test_with_rewards_of_0_and_1_it_is_the_posterior_mean_given_the_others():
    baseline = PosteriorBaseline(2)
    for _ in range(3):
        lone, three = score(baseline, [group([1]), group([1, 0, 0])], [1.0, 2.0], [3.0, 1.0])
        assert lone == pytest.approx([1 - 1 / 4])
        assert three == pytest.approx([1 - 2 / 5, -3 / 5, -3 / 5])


def test_a_scaled_baseline_lies_nearer_to_a_failure():
    assert score(PosteriorBaseline(2), [group([1]), group([0])], [1.0] * 2, [1.0] * 2, 0.5) == [
        [0.75],
        [-0.25],
    ]


def test_a_baseline_never_depends_on_its_own_reward():
    def own_baseline(reward):
        groups = [group([reward, 2.0], 5), group([7.0], 5), group([-1.0], 5)]
        return reward - score(PosteriorBaseline(3), groups, [1.0] * 3, [2.0] * 3)[0][0]

    assert own_baseline(-3.0) == pytest.approx(own_baseline(40.0))


def test_other_scales_of_reward_are_centred_from_the_first_step():
    groups = [group([reward], threshold=50) for reward in (100, 100, -20, -20)]
    assert score(PosteriorBaseline(4), groups, [1.0] * 4, [1.0] * 4) == [[60], [60], [-60], [-60]]


def test_rewards_that_never_succeed_still_get_a_baseline_for_each_prompt():
    baseline, groups = PosteriorBaseline(3), [group([0.1]), group([0.5]), group([0.8])]
    for _ in range(60):
        advantages = score(baseline, groups, [1e-3] * 3, [2.0] * 3)
    assert np.abs(advantages).max() < 0.03


def test_thinning_skips_small_advantages_and_keeps_their_mean():
    advantages = [0.0, 0.03, -0.1, 0.3, -0.9]
    thinned = thin([group([0] * 5, advantages=advantages)] * 4000, 0.3, np.random.default_rng(0))
    values = np.array([g.advantages for g in thinned])
    assert values.mean(axis=0) == pytest.approx(advantages, abs=0.006)
    assert (values != 0).mean(axis=0) == pytest.approx([0, 0.1, 1 / 3, 1, 1], abs=0.02)


def test_replay_draws_from_the_last_eight_steps_and_survives_a_checkpoint():
    replay, restored = Store(), Store()
    for step in range(1, 30):
        fresh = [group([1, 0], prompt=step, advantages=[step, -step])]
        restored.load_state_dict(replay.state_dict())
        batch, again = (
            r.batches(fresh, step, 2, ReuseConfig(), np.random.default_rng(step))[0]
            for r in (replay, restored)
        )
        assert repr([(g.prompt_ids, g.rollouts, g.advantages) for g in batch[1:]]) == repr(
            [(g.prompt_ids, g.rollouts, [int(a) for a in g.advantages]) for g in again[1:]]
        )
        assert batch[0] is fresh[0] and len(batch) == 1 + min(4, 2 * (step - 1))
        for old in batch[1:]:
            assert step - 8 <= old.prompt_ids[0] == abs(old.advantages[0]) < step
            assert old.rollouts[0].stale_tokens == old.response_tokens
    assert len(replay.state_dict()["steps"]) == 16


@pytest.mark.parametrize(("schedule", "share"), [("constant", 1), ("linear", 0.75), ("cosine", 0.853553)])
def test_the_schedule_follows_the_budget_after_the_warm_up(schedule, share):
    config = OptimizerConfig(lr=2.0, warmup_steps=4, schedule=schedule)
    assert [learning_rate(config, step, 0.25) for step in (1, 9)] == pytest.approx([share / 2, 2 * share])
