"""Run as two ranks by test_runs.py: how far each case's weights end from those of the plain pass."""

import json
import sys
from contextlib import closing
from dataclasses import replace
from itertools import product
from pathlib import Path

import torch

from cero.distributed.world import join_world
from cero.garbage import own_the_process
from cero.images.store import ImageStore, using
from cero.learner.grpo import Learner
from cero.records import Update
from tests.reference import flatten
from tests.vision.seers import load_whole
from tests.vision.test_families import opened, with_gradient


def error(world, kind, folder, stage, trains_the_tower):
    # Each sample is a micro-batch of its own, so a rank with an image meets one without.
    overrides = [
        f"learner.zero_stage={stage}",
        f"model.train_vision={trains_the_tower}",
        "learner.micro_batch_tokens=1",
    ]
    config, source, prompts = opened(folder, *overrides, "optimizer.max_grad_norm=0")
    plain, start = load_whole(folder), flatten(load_whole(folder).parameters())
    trained = [
        w
        for n, w in plain.named_parameters()
        if trains_the_tower or not n.startswith(source.vision.family.tower)
    ]
    adam = torch.optim.AdamW(trained, lr=0.02, eps=config.optimizer.eps, weight_decay=0)
    with closing(Learner(config, source, world)) as learner:
        for _ in range(2):
            samples = with_gradient(kind, folder, plain, prompts, source.banned_ids)
            learner.learn(Update("rewards", [[*samples, replace(samples[-1], token_weight=0.0)]], 0.02))
            adam.step()
            plain.zero_grad()
        weights = dict(learner.named_weights())
    ours, theirs = flatten(weights[name] for name, _ in plain.named_parameters()), flatten(plain.parameters())
    return float((ours - theirs).norm() / (theirs - start).norm())


def main(smol, qwen, output):
    own_the_process()
    world, errors = join_world(timeout_minutes=2), {}
    with using(ImageStore(output / "images", 768 * 768)):
        for (kind, folder), stage, trains in product(
            {"idefics3": smol, "qwen3_vl": qwen}.items(), (2, 3), (False, True)
        ):
            errors[f"{kind}, stage {stage}, {trains}"] = error(world, kind, folder, stage, trains)
    if world.is_main:
        (output / "errors.json").write_text(json.dumps(errors))
    world.gather(None)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
