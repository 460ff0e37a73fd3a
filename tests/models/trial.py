"""What the sweep asks of one model. Each check raises if it fails."""

import numpy as np
import peft
import torch

from cero.config import load_config
from cero.learner.grpo import Learner
from cero.learner.lora import target_layers
from cero.models.source import open_model
from cero.rollout.engine import choose_engine
from cero.training.preflight.dry_run import dry_run
from tests.factories import make_config, make_groups
from tests.learner.comparison import record_gradients, relative_error
from tests.reference import flatten, load_plain, plain_loss, response_logprobs
from tests.rollout.pair import Pair
from tests.setups import learn

REWARDS = [[1, 0], [0, 1, 1]]
LEARNER = ("learner.gradient_checkpointing=true", "learner.logit_chunk_tokens=16", "rollout.temperature=0.7")
# Of the mean gap a token. In bfloat16 it is a share of how far the update moved the log-probs.
EXACT, ROUNDED = 3e-4, 0.2


def check_dry_run(folder):
    config = load_config("tiny.yaml", [f"model.path={folder}", f"output_dir={folder / 'run'}", "lora.rank=2"])
    assert any(line.startswith("Estimated memory") for line in dry_run(config, 2, 80))


def check_gradient(folder, text_folder, world, *overrides):
    """With checkpointing, against transformers' plain forward pass, and under LoRA against peft's."""
    config = make_config(folder, *LEARNER, *overrides)
    source, start, plain = open_model(config.model), load_plain(text_folder), load_plain(text_folder)
    groups, learner = make_groups(start, REWARDS, 0.7), Learner(config, source, world)
    if config.lora.rank:
        layers = target_layers(source.outline(), config)
        plain = peft.inject_adapter_in_model(
            peft.LoraConfig(r=4, lora_alpha=8, target_modules=[*layers]), plain
        )
        plain.load_state_dict({name: weight.clone() for name, weight in learner.policy.named_weights()})
    gradients = record_gradients(learner.policy)
    assert (gap := learn(learner, groups, 1)["logprob_gap"]) < 1e-4, f"the log-probs are {gap:.2g} off"
    plain_loss(plain, start, start, groups, config).backward()
    trained = [weight for weight in plain.parameters() if weight.requires_grad]
    expected = flatten(torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in trained)
    assert (error := relative_error(gradients[0], expected)) < 1e-3, f"the gradient is {error:.2g} off"
    learner.export(folder / "final")
    prompt, drawn = groups[0].prompt_ids, groups[0].rollouts[0]
    exported = response_logprobs(load_plain(folder / "final"), prompt, drawn.token_ids, 0.7).detach().numpy()
    assert np.abs(exported - learner.logprobs(prompt, [drawn])).mean() < EXACT, "the export is another model"
    assert np.abs(exported - drawn.logprobs).mean() > 10 * EXACT, "the update was too small to show"
    learner.close()


def check_sync(folder, world, dtype, engine="auto"):
    """Returns the engine that a run would take."""
    overrides = (
        f"model.dtype={dtype}",
        f"rollout.engine={engine}",
        "trainer.max_logprob_gap=100",
        "optimizer.eps=1e-4",
        LEARNER[0],
    )
    config = make_config(folder, *overrides)
    name = choose_engine(config.rollout, open_model(config.model), 1)
    with Pair(name, folder, world, *overrides) as pair:

        def gap(groups):
            drawn = np.concatenate([r.logprobs for group in groups for r in group.rollouts])
            scored = np.concatenate([pair.learner.logprobs(g.prompt_ids, g.rollouts) for g in groups])
            return float(np.abs(drawn - scored).mean())

        first = gap(before := pair.groups())
        learn(pair.learner, before, 1)
        pair.sync()
        second, moved = gap(pair.groups()), gap(before)
        limit = EXACT if dtype == "float32" else ROUNDED * moved
        found = f"{name} is {first:.2g} off, and {second:.2g} after an update of {moved:.2g}"
        print(dtype, found)
        assert moved > 0.05 and max(first, second) < min(limit, 0.1), found
        pair.learner.close()
    return name
