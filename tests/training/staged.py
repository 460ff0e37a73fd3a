"""A run of all three stages on the tiny model."""

import itertools
import json

import torch

from cero.config import load_config
from cero.learner.teacher import Teacher
from cero.models.source import open_model
from cero.training.signals import Stopped
from cero.training.start import train
from scripts.kill_test import differences
from tests.factories import make_config, save_random_model
from tests.learner.distilling import imitation_errors, teacher_errors

SMALL = (
    "rollout.engine=transformers",
    "data.arithmetic={train_size: 12, eval_size: 4}",
    "allocator={name: uniform, group_size: 2, budget: 64}",
    "trainer.batch_rollouts=16",
    "eval.samples=2",
    "checkpoint.every_steps=3",
)


def write_inputs(folder):
    """SFT examples, and a teacher: the tiny model with shaken weights."""
    rows = [{"prompt": f"What is {n} + 1000?", "completion": str(n + 1000)} for n in range(9)]
    (folder / "shown.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    source = open_model(make_config("builtin:tiny").model)
    model, generator = source.load().requires_grad_(False), torch.Generator().manual_seed(0)
    for weight in model.parameters():
        weight += 0.5 * weight.std() * torch.randn(weight.shape, generator=generator)
    source.save(model, model.state_dict(), folder / "teacher")
    return folder


def imitating(inputs):
    return f"sft={{data: {inputs / 'shown.jsonl'}, epochs: 2, batch_examples: 4, lr: 1e-4}}"


def taught(inputs):
    return f"teacher={{path: {inputs / 'teacher'}, share: 0.5, updates: 1}}"


def configured(folder, *overrides):
    return load_config("tiny.yaml", [f"output_dir={folder}", *SMALL, *overrides])


def run_in_pieces(config, world, chances=1):
    """Stops at every safe point after the first `chances`, and returns how often it did."""
    for stops in itertools.count():
        asked = itertools.count()
        try:
            train(config, world, lambda: next(asked) >= chances)  # noqa: B023 (it is used at once)
            return stops
        except Stopped:
            assert stops < 40, "the run makes no headway"


def apart(broken, whole):
    def imitation(folder):
        lines = (folder / "sft.jsonl").read_text().splitlines()
        return [json.loads(line) | {"step_seconds": 0} for line in lines]

    return differences(broken, whole) + ["sft.jsonl"] * (imitation(broken) != imitation(whole))


def on_two_ranks(world, output):
    """A part of tests/learner/two_ranks.py, which saves starting them again."""
    inputs = output / "inputs"
    world.on_main(lambda: inputs.mkdir(parents=True) or write_inputs(inputs))
    student, teacher = (save_random_model(output / name, name) for name in ("qwen3", "llama"))
    world.gather(None)  # rank 0 alone writes them
    results = {"errors": {}}
    for stage in ("learner.zero_stage=2", "learner.zero_stage=3"):
        results["errors"][f"teacher, {stage}"] = teacher_errors(student, teacher, world, stage)
        results["errors"][f"imitation, {stage}"] = imitation_errors(student, world, stage)
    config = make_config(student, f"teacher.path={teacher}", "learner.zero_stage=3")
    sharded = Teacher(config, open_model(make_config(teacher).model), open_model(config.model), world)
    weights = list(sharded._model.engine.parameters())
    results["held"] = sum(w.ds_tensor.numel() for w in weights) / sum(w.ds_numel for w in weights)
    settings = imitating(inputs), taught(inputs), "learner.zero_stage=3", "loss.kl_coefficient=0.1"
    results["summary"] = train(configured(output / "whole", *settings), world)
    results["stops"] = run_in_pieces(configured(output / "broken", *settings), world, chances=3)
    return results | {"apart": world.on_main(lambda: apart(output / "broken", output / "whole"))}
