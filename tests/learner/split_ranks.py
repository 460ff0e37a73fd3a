"""Run as two ranks by test_sequence_parallel.py: each case against the plain reference, with one sequence on both."""

import gc
import json
import sys
from pathlib import Path

import numpy as np

from cero.distributed.world import join_world
from cero.garbage import own_the_process
from cero.learner.grpo import Learner
from cero.models.source import open_model
from cero.training.start import train
from tests.factories import UNEVEN_REWARDS, make_config, save_random_model
from tests.learner.comparison import adapter_errors, compare
from tests.learner.distilling import imitation_errors, teacher_errors
from tests.training.staged import configured, imitating, taught, write_inputs

SPLIT = ("learner.sequence_parallel=2", "learner.micro_batch_tokens=35")
CLIPPED = ("learner.mini_batches=2", "loss.clip_low=0.02", "loss.clip_high=0.02", "rollout.max_new_tokens=20")
STAGES = [f"learner.zero_stage={stage}" for stage in (1, 2, 3)]
REWARDED = {
    **{stage: [stage, "loss.kl_coefficient=0.1", "learner.gradient_checkpointing=true"] for stage in STAGES},
    **{loss: [f"loss.type={loss}", *CLIPPED] for loss in ("grpo", "dr_grpo", "gspo", "cispo")},
}
OTHER_MODELS = {
    "one key head": {"family": "llama", "num_key_value_heads": 1},
    "experts": {
        "family": "qwen3_moe",
        "num_experts": 4,
        "num_experts_per_tok": 2,
        "moe_intermediate_size": 8,
    },
}


def main(output):
    own_the_process()
    world = join_world(timeout_minutes=2)
    model, teacher = (save_random_model(output / name, name) for name in ("qwen3", "llama"))
    others = {name: save_random_model(output / name, **changes) for name, changes in OTHER_MODELS.items()}
    world.gather(None)  # rank 0 alone writes them
    gc.freeze()
    errors = {name: compare(model, world, [*SPLIT, *more])[2] for name, more in REWARDED.items()}
    errors |= {name: compare(each, world, SPLIT, [UNEVEN_REWARDS])[2] for name, each in others.items()}
    for stage in STAGES:
        errors[f"adapters, {stage}"] = adapter_errors(model, world, stage, *SPLIT)
        errors[f"teacher, {stage}"] = teacher_errors(model, teacher, world, stage, SPLIT[0])
        errors[f"sft, {stage}"] = imitation_errors(model, world, stage, SPLIT[0])
    errors["sampled token"] = teacher_errors(model, teacher, world, "teacher.loss=sampled_token", SPLIT[0])
    errors["features"] = {"largest": _feature_error(model, world)}
    results = {"errors": errors, "summary": _resumed_with_other_values(world, output)}
    if world.is_main:
        (output / "results.json").write_text(json.dumps(results))
    world.gather(None)


def _feature_error(model, world):
    found = []
    for overrides in ((), SPLIT):
        config = make_config(model, *overrides)
        learner = Learner(config, open_model(config.model), world)
        found.append(learner.features([[5, 6, 7], [5, 6, 8, 9, 1], [3]], lambda _: None))
    return float(np.abs(found[0] - found[1]).max())


def _resumed_with_other_values(world, output):
    inputs = output / "inputs"
    world.on_main(lambda: inputs.mkdir() or write_inputs(inputs))
    for split, steps in ((2, 1), (1, 2), (2, "null")):
        changes = f"learner.sequence_parallel={split}", f"trainer.max_steps={steps}"
        summary = train(configured(output / "run", imitating(inputs), taught(inputs), *changes), world)
    return summary


if __name__ == "__main__":
    main(Path(sys.argv[1]))
