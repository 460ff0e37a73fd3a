"""What the learner makes of an episode."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from cero.batch.entropy import EntropyLeft
from cero.batch.storage import load_groups, store_groups
from cero.learner.grpo import Learner
from cero.models.source import open_model
from cero.records import Episode, Group, Rollout, Verdict
from tests.factories import make_config
from tests.reference import flatten, load_plain, response_logprobs
from tests.setups import learn

pytestmark = pytest.mark.engines
GIVEN = [((0, 3), (5, 9)), ((0, 2), (3, 4), (8, 11)), ((0, 4),)]
ADVANTAGES = [1.0, -0.5, 0.25]


def episodes(model):
    """Each has its own opening, as after a `reset` that cannot be seeded."""
    rng, rollouts = np.random.default_rng(0), []
    for given in GIVEN:
        rollout = Rollout(rng.integers(0, 200, 13).astype(np.int32), np.zeros(13, np.float32), given=given)
        exact = response_logprobs(model, rollout.token_ids[:1].tolist(), rollout.token_ids[1:], 1.0).detach()
        rollouts.append(replace(rollout, logprobs=np.append(np.float32(0), exact) * rollout.sampled))
    return Group([], rollouts, [Verdict(0.0, False)] * 3, ADVANTAGES)


@pytest.mark.parametrize("family", ["qwen3", "mistral"])
@pytest.mark.parametrize("aggregation", ["token_mean", "sequence_mean"])
def test_only_sampled_tokens_are_in_the_loss_the_kl_term_the_entropy_and_the_guard(
    model_folder, world, family, aggregation, monkeypatch
):
    folder = model_folder(family)
    config = make_config(
        folder, "loss.kl_coefficient=0.5", f"loss.aggregation={aggregation}", "optimizer.max_grad_norm=0"
    )
    learner, start, model = (
        Learner(config, open_model(config.model), world),
        load_plain(folder),
        load_plain(folder),
    )
    learn(learner, [episodes(model)], 1)  # so that there is a KL to speak of
    model.load_state_dict(dict(learner.named_weights()))
    group = episodes(model)
    losses, kls, entropies = [], [], []
    for rollout, advantage in zip(group.rollouts, ADVANTAGES, strict=True):
        arguments, own = (rollout.token_ids[:1].tolist(), rollout.token_ids[1:], 1.0), rollout.sampled[1:]
        new, old = (
            response_logprobs(model, *arguments)[own],
            response_logprobs(start, *arguments)[own].detach(),
        )
        kls.append((old - new).expm1() - (old - new))
        losses.append(-advantage * (new - new.detach()).exp() + 0.5 * kls[-1])
        logits = model(torch.tensor(rollout.token_ids[None, :-1]).long()).logits[0, own]
        entropies.append(torch.distributions.Categorical(logits=logits).entropy())

    def mean(parts):
        return (
            torch.cat(parts) if aggregation == "token_mean" else torch.stack([p.mean() for p in parts])
        ).mean()

    mean(losses).backward()
    metrics = learn(learner, [group], 2)
    learner.close()
    expected = [
        mean(losses),
        mean(kls),
        torch.cat(entropies).mean(),
        flatten(p.grad for p in model.parameters()).norm(),
    ]
    found = [metrics[name] for name in ("loss", "kl", "entropy", "grad_norm")]
    assert found == pytest.approx([value.item() for value in expected], rel=1e-3) and metrics["kl"] > 0.01
    assert metrics["logprob_gap"] < 1e-4


def test_an_episode_is_stored_whole_and_counted_by_its_sampled_tokens(model_folder):
    group = episodes(load_plain(model_folder()))
    group.rollouts[0] = replace(
        group.rollouts[0], episode=Episode([{"role": "user", "content": "é"}], [], reward=0.5)
    )
    [back] = load_groups(store_groups([group]))
    assert [(r.given, r.episode) for r in back.rollouts] == [(r.given, r.episode) for r in group.rollouts]
    (entropy := EntropyLeft()).add([group])
    assert entropy.state_dict()["first"][1] == group.response_tokens == 6 + 7 + 9
