"""Saves and resumes learners on this job's ranks. test_resharding.py calls it alone, and runs it on several."""

import gc
import json
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import torch

from cero.distributed.world import join_world
from cero.learner import zero
from cero.learner.grpo import Learner
from cero.models.source import open_model
from tests.factories import make_config
from tests.setups import learn

MOMENTS = ("exp_avg", "exp_avg_sq")
PRECISIONS = {
    "float32": [],
    "bfloat16": ["model.dtype=bfloat16"],
    "lora": ["lora.rank=3"],
    "lora-bfloat16": ["lora.rank=3", "model.dtype=bfloat16"],
}


def parts(layout):
    """`2x3o` is two ranks at stage 3 with offload. A lone float32 rank turns stages 1 and 2 into 0."""
    ranks, _, stage = layout.partition("x")
    return int(ranks), int(stage[0]), stage.endswith("o")


@contextmanager
def new_learner(folder, world, precision, layout, *overrides):
    _, stage, offload = parts(layout)
    settings = [f"learner.zero_stage={stage}", f"learner.offload_optimizer={offload}", *PRECISIONS[precision]]
    config = make_config(folder / "model", "trainer.max_logprob_gap=100", *settings, *overrides)
    with patch.object(zero, "deepspeed_settings", _with_several_groups(zero.deepspeed_settings)):
        learner = Learner(config, open_model(config.model), world)
    learner.policy.engine.module.model.register_buffer("tally", torch.zeros(3, device=world.device))
    yield learner
    learner.close()


def _with_several_groups(deepspeed_settings):
    """ZeRO-3 gives Adam a tensor for each billion elements, and a small model would fill only one."""

    def settings(*arguments, **options):
        values = deepspeed_settings(*arguments, **options)
        values["zero_optimization"]["sub_group_size"] = 1000
        return values

    return settings


def whole_state(learner):
    """All that a resume must restore, gathered by DeepSpeed's own functions."""
    from deepspeed.utils import safe_get_full_fp32_param, safe_get_full_optimizer_state

    engine = learner.policy.engine
    adam, sharded = engine.optimizer.state, engine.zero_optimization()
    steps = {float(state["step"]) for state in adam.values()}
    state = {("steps", ""): torch.tensor(sorted(steps))}
    state |= {("model", name): weight.clone() for name, weight in learner.policy.named_weights()}
    for name, weight in engine.module.named_parameters():
        if weight.requires_grad:
            state["master", name] = safe_get_full_fp32_param(weight) if sharded else weight
            for kind in MOMENTS if steps else ():
                state[kind, name] = (
                    safe_get_full_optimizer_state(weight, kind) if sharded else adam[weight][kind]
                )
    return {key: value.detach().to("cpu", copy=True) for key, value in state.items()}


def update(learner, folder, step):
    return learn(learner, torch.load(folder / "batches.pt", weights_only=False)[step - 1], step)


def save(folder, world, precision, history, layout):
    """Leaves a checkpoint, the state that it stands for, and the state after one more update."""
    checkpoint = folder / f"{precision} {history} {layout}"
    with new_learner(folder, world, precision, layout) as learner:
        for step in () if history == "new" else (1, 2):
            update(learner, folder, step)
        if history == "forgotten":
            learner.policy.forget_gradients()
        learner.policy.engine.module.model.tally += 7
        learner.policy.save(checkpoint)
        before = whole_state(learner)
        update(learner, folder, 3)
        after = whole_state(learner)
    world.on_main(lambda: torch.save((before, after), checkpoint / "unbroken.pt"))


def resume(folder, world, precision, history, saved, layout):
    """On each rank: what differs from the unbroken run's state, and the relative error of the next update."""
    checkpoint = folder / f"{precision} {history} {saved}"
    before, after = torch.load(checkpoint / "unbroken.pt")
    with new_learner(folder, world, precision, layout) as learner:
        learner.policy.load(checkpoint)
        loaded = whole_state(learner)
        update(learner, folder, 3)
        updated = whole_state(learner)
    ours, theirs = (
        torch.cat([(state[key] - before[key]).flatten() for key in before if key[0] == "master"])
        for state in (updated, after)
    )
    error = float((ours - theirs).norm() / theirs.norm())
    return world.gather(
        {"loaded": differing(loaded, before), "updated": differing(updated, after), "error": error}
    )


def differing(ours, theirs):
    same = {key for key in ours.keys() & theirs.keys() if torch.equal(ours[key], theirs[key])}
    return sorted(" ".join(key) for key in (ours.keys() | theirs.keys()) - same)


def share_allocated(folder, world, saved, layout):
    """On each rank: all the bytes that tensors are given during a load, over those of the masters and moments."""
    checkpoint = folder / f"bfloat16 trained {saved}"
    with new_learner(folder, world, "bfloat16", layout) as learner:
        with torch.autograd.profiler.profile(profile_memory=True) as profile:
            learner.policy.load(checkpoint)
        whole = sum(
            each.nbytes for key, each in whole_state(learner).items() if key[0] in ("master", *MOMENTS)
        )
    mapped = {path.stat().st_size for path in checkpoint.rglob("*.pt")}  # the profiler lists these too
    sizes = [event.nbytes() for event in profile.kineto_results.events() if event.name() == "[memory]"]
    return world.gather(sum(size for size in sizes if size > 0 and size not in mapped) / whole)


def work(folder, world, jobs):
    """A job is the name of a function here and its arguments, joined by spaces."""
    functions = {function.__name__: function for function in (save, resume, share_allocated)}
    return {job: functions[job.split()[0]](folder, world, *job.split()[1:]) for job in jobs}


def main(folder, jobs):
    world = join_world(timeout_minutes=2)
    results = work(folder, world, jobs[:1])
    gc.freeze()  # DeepSpeed collects garbage many times as it starts, and would walk all the imports each time
    results |= work(folder, world, jobs[1:])
    world.on_main(lambda: (folder / "results.json").write_text(json.dumps(results)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
