"""Runs the real learner and the plain reference on the same batches."""

import peft
import torch

from cero.learner.grpo import Learner
from cero.models.source import open_model
from tests.factories import UNEVEN_REWARDS, make_config, make_groups
from tests.reference import flatten, load_plain, plain_loss, plain_training
from tests.setups import learn

TOLERANCE, BFLOAT16_TOLERANCE = 2e-4, 0.15


def relative_error(ours, theirs):
    return float((ours - theirs).norm() / theirs.norm().clamp(min=1e-12))


def compare(folder, world, overrides=(), rewards=(UNEVEN_REWARDS, UNEVEN_REWARDS), alter=lambda group: group):
    """The learner, its metrics, and its errors in loss, gradient, gradient norm and update."""
    # The sampler's log-probs are off on purpose, so that the importance weights and their cap matter.
    config = make_config(folder, "trainer.max_logprob_gap=100", *overrides)
    start = load_plain(folder)
    batches = [make_groups(start, r, config.rollout.temperature, 0.5, seed) for seed, r in enumerate(rewards)]
    batches = [[alter(group) for group in batch] for batch in batches]
    learner = Learner(config, open_model(config.model), world)
    gradients = record_gradients(learner.policy)
    metrics = [learn(learner, groups, step) for step, groups in enumerate(batches, 1)]
    named = {name: weight.clone() for name, weight in learner.policy.named_weights()}
    weights = flatten(named[name] for name, _ in start.named_parameters())

    plain_losses, plain_gradients, plain_weights = plain_training(folder, batches, config)
    before = flatten(start.parameters())
    plain_norm = sum(float(gradient.norm()) for gradient in plain_gradients) / config.learner.mini_batches
    errors = {
        "loss": max(abs(row["loss"] - loss) for row, loss in zip(metrics, plain_losses, strict=True)),
        "gradient": max(relative_error(*pair) for pair in zip(gradients, plain_gradients, strict=True)),
        "norm": abs(sum(row["grad_norm"] for row in metrics) / plain_norm - 1),
        "update": relative_error(weights - before, plain_weights - before),
    }
    return learner, metrics, errors


def adapter_errors(folder, world, *overrides):
    """Two steps with LoRA and a KL term, against peft's own model under the plain loss."""
    settings = [
        "trainer.max_logprob_gap=100",
        "lora.rank=4",
        "loss.kl_coefficient=0.5",
        "optimizer.max_grad_norm=0",
    ]
    config, start = make_config(folder, *settings, *overrides), load_plain(folder)
    learner = Learner(config, open_model(config.model), world)
    plain = peft.get_peft_model(
        load_plain(folder), peft.LoraConfig(r=4, lora_alpha=8, target_modules="all-linear")
    )
    plain.base_model.model.load_state_dict({name: w.clone() for name, w in learner.policy.named_weights()})
    optimizer = torch.optim.AdamW(
        plain.parameters(), config.optimizer.lr, eps=config.optimizer.eps, weight_decay=0
    )
    for step in (1, 2):
        groups = make_groups(start, seed=step)
        metrics = learn(learner, groups, step)
        optimizer.zero_grad()
        (loss := plain_loss(plain, plain, start, groups, config)).backward()
        optimizer.step()
    assert metrics["kl"] > 1e-4
    named = {name: weight.clone() for name, weight in learner.named_weights()}
    before, theirs = flatten(start.parameters()), flatten(plain.merge_and_unload().parameters())
    ours = flatten(named[name] for name, _ in start.named_parameters())
    return {
        "loss": abs(metrics["loss"] - loss.item()),
        "update": relative_error(ours - before, theirs - before),
    }


def record_gradients(policy):
    from deepspeed.utils import safe_get_full_grad

    gradients, step = [], policy.step

    def recording_step(lr):
        trained = [parameter for parameter in policy.engine.parameters() if parameter.requires_grad]
        found = zip(trained, map(safe_get_full_grad, trained), strict=True)
        gradients.append(
            flatten(torch.zeros_like(weight) if grad is None else grad for weight, grad in found)
        )
        return step(lr)

    policy.step = recording_step
    return gradients
