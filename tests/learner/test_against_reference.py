"""Skipping, packing, prefix sharing, chunked logits and the fused optimizer are all on in every case here."""

from dataclasses import replace

import pytest
import torch

from cero.errors import TrainingError
from cero.learner.grpo import Learner
from cero.models.source import open_model
from tests.factories import UNEVEN_REWARDS, make_config, make_groups, save_random_model
from tests.learner.comparison import TOLERANCE, compare
from tests.reference import flatten, load_plain
from tests.setups import learn

pytestmark = pytest.mark.engines

CASES = {
    "one micro-batch": [],
    "a response a micro-batch": ["learner.micro_batch_tokens=1"],
    "uneven micro-batches": ["learner.micro_batch_tokens=70"],
    "small logit chunks": ["learner.logit_chunk_tokens=7"],
    "sequence mean": ["loss.aggregation=sequence_mean", "learner.micro_batch_tokens=70"],
    "no std": ["loss.normalize_std=false"],
    "no importance weights": ["loss.importance_cap=null"],
    "temperature": ["rollout.temperature=0.7", "learner.logit_chunk_tokens=7"],
    "kl": ["loss.kl_coefficient=0.3", "learner.micro_batch_tokens=70"],
    "warm-up and decay": ["optimizer.warmup_steps=3", "optimizer.weight_decay=0.1"],
    "tight clipping": ["optimizer.max_grad_norm=0.05"],
    "no clipping": ["optimizer.max_grad_norm=0"],
    "checkpointing": ["learner.gradient_checkpointing=true", "learner.micro_batch_tokens=70"],
    "zero 3": ["learner.zero_stage=3", "learner.micro_batch_tokens=70"],
}


@pytest.mark.parametrize("overrides", CASES.values(), ids=CASES)
def test_loss_gradient_and_update_match(model_folder, world, overrides):
    *_, errors = compare(model_folder(), world, overrides)
    assert max(errors.values()) < TOLERANCE, errors


@pytest.mark.parametrize("family", ["llama", "qwen2", "qwen3"])
def test_each_family_matches_untied(model_folder, world, family):
    *_, errors = compare(model_folder(family, tied=False), world)
    assert max(errors.values()) < TOLERANCE, errors


def test_qwens_experts_match_on_the_packed_path(tmp_path, world):
    model = save_random_model(
        tmp_path, "qwen3_moe", num_experts=4, num_experts_per_tok=2, moe_intermediate_size=8
    )
    *_, errors = compare(
        model, world, ["learner.micro_batch_tokens=70", "learner.gradient_checkpointing=true"]
    )
    assert open_model(make_config(model).model).packs and max(errors.values()) < TOLERANCE, errors


def test_mini_batches_match_where_the_ratio_is_clipped(model_folder, world):
    overrides = ["learner.mini_batches=3", "loss.clip_low=0.05", "loss.clip_high=0.3"]
    _, metrics, errors = compare(model_folder(), world, overrides)
    assert metrics[0]["clip_fraction"] > 0.05
    assert max(errors.values()) < TOLERANCE, errors


def test_a_batch_with_nothing_to_learn_still_steps_adam_and_is_still_guarded(model_folder, world):
    _, metrics, errors = compare(model_folder(), world, rewards=(UNEVEN_REWARDS, [[0, 0], [1, 1, 1], [1]]))
    assert metrics[1]["grad_norm"] == 0
    assert metrics[1]["logprob_gap"] > 0
    assert max(errors.values()) < TOLERANCE, errors


def test_bfloat16_keeps_float32_master_weights_and_rotary_frequencies(model_folder, world):
    from deepspeed.utils import safe_get_full_fp32_param

    config = make_config(model_folder(), "model.dtype=bfloat16", "optimizer.lr=1e-6", "optimizer.eps=1e-8")
    learner = Learner(config, open_model(config.model), world)
    module = learner.policy.engine.module
    learn(learner, make_groups(load_plain(model_folder())), 1)
    # The norm's weights start at 1, where bfloat16 cannot hold a step of 1e-6.
    assert (module.model.norm.weight == 1).all()
    assert (safe_get_full_fp32_param(module.model.norm.weight) != 1).all()
    assert module.model.rotary_emb.inv_freq.dtype == torch.float32


def test_a_loss_that_is_not_finite_stops_before_the_weights_change(model_folder, world):
    config = make_config(model_folder())
    learner = Learner(config, open_model(config.model), world)
    before = flatten(learner.policy.engine.parameters())
    group = make_groups(load_plain(model_folder()), [[0, 1]])[0]
    broken = replace(group, verdicts=[replace(group.verdicts[0], reward=float("nan")), group.verdicts[1]])
    with pytest.raises(TrainingError, match="loss is not finite"):
        learn(learner, [broken], 1)
    assert torch.equal(before, flatten(learner.policy.engine.parameters()))


@pytest.mark.parametrize("stage", [2, 3])
def test_a_gradient_that_is_not_finite_stops_the_run(model_folder, world, stage):
    config = make_config(model_folder(), f"learner.zero_stage={stage}")
    learner = Learner(config, open_model(config.model), world)
    learner.policy.engine.module.model.norm.weight.register_hook(lambda grad: grad * torch.inf)
    with pytest.raises(TrainingError, match="gradient is not finite"):
        learn(learner, make_groups(load_plain(model_folder())), 1)


@pytest.mark.parametrize(("mini_batches", "objective"), [(1, "grpo"), (2, "grpo"), (2, "gspo")])
def test_given_advantages_and_tokens_of_an_older_policy(world, model_folder, mini_batches, objective):
    def alter(group):
        rollouts = [
            replace(r, stale_tokens=len(r.token_ids) * (n % 3) // 2) for n, r in enumerate(group.rollouts)
        ]
        return replace(group, rollouts=rollouts, advantages=[reward - 0.3 for reward in group.rewards])

    overrides = [f"learner.mini_batches={mini_batches}", f"loss.type={objective}"]
    _, metrics, errors = compare(model_folder(), world, overrides, alter=alter)
    assert max(errors.values()) < TOLERANCE, errors
    assert metrics[0]["clip_fraction"] > 0


@pytest.mark.parametrize("objective", ["dr_grpo", "gspo", "cispo"])
def test_the_other_objectives(world, model_folder, objective):
    overrides = [f"loss.type={objective}", "learner.mini_batches=2", "learner.micro_batch_tokens=50"]
    overrides += ["loss.clip_low=0.02", "loss.clip_high=0.02", "rollout.max_new_tokens=20"]
    _, metrics, errors = compare(model_folder(), world, overrides)
    assert max(errors.values()) < TOLERANCE, errors
    assert metrics[0]["clip_fraction"] > 0


def test_entropy_is_that_of_the_whole_distribution(world, model_folder):
    config = make_config(model_folder(), "rollout.temperature=0.7", "learner.logit_chunk_tokens=5")
    plain = load_plain(model_folder())
    [group] = make_groups(plain, [[0, 1, 0]], temperature=0.7)
    entropies = []
    for rollout in group.rollouts:
        logits = plain(torch.tensor([[*group.prompt_ids, *rollout.token_ids[:-1]]])).logits[0] / 0.7
        entropies += (
            torch.distributions.Categorical(logits=logits[len(group.prompt_ids) - 1 :]).entropy().tolist()
        )
    metrics = learn(Learner(config, open_model(config.model), world), [group], 1)
    assert metrics["entropy"] == pytest.approx(sum(entropies) / len(entropies), rel=1e-4)
