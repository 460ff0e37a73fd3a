"""Tokens that older weights drew: replayed, or carried over."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cero.config.learner import LossConfig
from cero.learner.grpo import Learner
from cero.learner.loss import token_loss
from cero.models.source import open_model
from tests.factories import make_config, make_groups
from tests.reference import load_plain
from tests.setups import learn

NARROW = ("loss.type=gspo", "loss.clip_low=0.0003", "loss.clip_high=0.0004", "trainer.max_logprob_gap=1")


def gradient(config, now, old, drawn, advantage, stale):
    now = torch.tensor([now], requires_grad=True)
    old, drawn, advantage, stale = (torch.tensor([value]) for value in (old, drawn, advantage, stale))
    token_loss(config, now, old, drawn, None, advantage, [1], stale).loss.sum().backward()
    return float(now.grad)


@pytest.mark.parametrize("objective", ["grpo", "dr_grpo", "gspo"])
def test_a_token_that_has_become_likely_pulls_as_a_fresh_one_would(objective):
    config = LossConfig(type=objective)
    assert [gradient(config, -1.0, -1.0, -7.0, -1.0, stale) for stale in (False, True)] == pytest.approx(
        [2, 2]
    )


@pytest.mark.parametrize("objective", ["grpo", "dr_grpo", "gspo", "cispo"])
@pytest.mark.parametrize("cap", [1.0, 2.0, None])
@given(*[st.floats(-200, 0)] * 3, st.sampled_from([-1.0, 1.0]), st.booleans())
def test_no_tokens_weight_is_unbounded(objective, cap, now, old, drawn, advantage, stale):
    found = gradient(LossConfig(type=objective, importance_cap=cap), now, old, drawn, advantage, stale)
    assert abs(found) <= max(cap or 3, 1.28) ** 2 + 1e-3


def update(world, folder, stale, shift=0.0):
    config = make_config(folder, *NARROW)
    groups = []
    for group in make_groups(load_plain(folder), sampler_noise=0.04):
        rollouts = [
            replace(r, logprobs=r.logprobs + shift, stale_tokens=stale * len(r.token_ids))
            for r in group.rollouts
        ]
        groups.append(replace(group, rollouts=rollouts, advantages=[-1.0] * len(rollouts)))
    return learn(Learner(config, open_model(config.model), world), groups, 1)


@pytest.mark.engines
def test_under_gspo_rounding_clips_no_old_response_and_a_real_move_does(world, model_folder):
    fresh, old = (update(world, model_folder(), stale) for stale in (False, True))
    assert old["clip_fraction"] == 0 and old["grad_norm"] == pytest.approx(fresh["grad_norm"])
    moved = update(world, model_folder(), stale=True, shift=0.5)
    assert (moved["clip_fraction"], moved["grad_norm"]) == (1, 0)
