"""Run as two ranks by test_two_ranks.py: compares each case with the reference, and writes the errors."""

import gc
import json
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
from transformers import PreTrainedModel

from cero.distributed.world import join_world
from cero.garbage import own_the_process
from cero.learner.grpo import Learner
from cero.learner.zero import ZeroModel
from cero.models.source import open_model
from tests.factories import UNEVEN_REWARDS, make_config, save_random_model
from tests.learner.comparison import adapter_errors, compare
from tests.reference import flatten, load_plain, plain_training
from tests.training.staged import on_two_ranks

TENSORS = {torch.Tensor, torch.nn.Parameter}
UNEVEN = (UNEVEN_REWARDS, UNEVEN_REWARDS)
SMALL = "learner.micro_batch_tokens=50"
CASES = {
    f"zero {stage}, {name}": ([f"learner.zero_stage={stage}", *overrides], rewards)
    for stage in (1, 2, 3)
    for name, overrides, rewards in [
        ("uneven", [SMALL, "optimizer.max_grad_norm=0.05"], UNEVEN),
        (
            "empty rank",
            ["loss.kl_coefficient=0.1", "learner.mini_batches=2"],
            ([[0, 1], [1]], [[1], [0, 0.5, 1]]),
        ),
        ("nothing to learn", [SMALL], (UNEVEN_REWARDS, [[0, 0], [1]])),
        ("checkpointing", [SMALL, "learner.gradient_checkpointing=true", "learner.mini_batches=2"], UNEVEN),
        ("offload", [SMALL, "learner.offload_optimizer=true"], UNEVEN),
        ("bfloat16", [SMALL, "model.dtype=bfloat16"], (UNEVEN_REWARDS,)),
    ]
}
LOADED = {
    "with a reference": ("qwen3", 2, "loss.kl_coefficient=0.1"),
    "adapters": ("qwen3", 1, "lora.rank=1"),
    "experts": ("qwen3_moe", 1),
}


def main(model, output):
    own_the_process()
    world = join_world(timeout_minutes=2)
    results, references = {}, {}
    for name, (overrides, rewards) in CASES.items():
        gc.freeze()  # or ZeRO-3, which collects garbage as it starts, would walk through every library
        shared = partial(_same_for_every_stage, references, name.partition(", ")[2])
        with patch("tests.learner.comparison.plain_training", shared):
            learner, _, results[name] = compare(model, world, overrides, rewards)
        if name == "zero 3, uneven":
            results["export"] = _export_error(learner, world, output / "final")
    results["experts"] = _with_experts_that_a_rank_skips(world, output / "experts")
    results["adapters"] = {stage: _adapter_update(model, world, stage) for stage in (1, 2, 3)}
    results["timeout"] = _zero_timeout_minutes(learner, world)
    results["loading"] = {
        name: _largest_share_held(world, output / name, *more) for name, more in LOADED.items()
    }
    results["stages"] = on_two_ranks(world, output / "stages")
    results["streaming"] = _largest_share_gathered(model, world)
    if world.is_main:
        (output / "results.json").write_text(json.dumps(results))
    world.gather(None)


def _same_for_every_stage(references, case, *arguments):
    if case not in references:
        references[case] = plain_training(*arguments)
    return references[case]


def _with_experts_that_a_rank_skips(world, folder):
    """With so many experts and so few tokens, each rank uses experts that the other does not."""
    model = save_random_model(
        folder, "qwen3_moe", num_experts=64, num_experts_per_tok=1, moe_intermediate_size=8
    )
    world.gather(None)  # rank 0 alone writes it
    return compare(model, world, ["learner.zero_stage=3", SMALL], ([[0, 1], [1]], UNEVEN_REWARDS))[2]


def _adapter_update(model, world, stage):
    return adapter_errors(
        model, world, f"learner.zero_stage={stage}", "learner.gradient_checkpointing=true", SMALL
    )


def _zero_timeout_minutes(learner, world):
    backend = learner.policy.engine.data_parallel_group._get_backend(world.device)
    return backend.options._timeout.total_seconds() / 60


def _export_error(learner, world, folder):
    weights = {name: weight.clone().cpu() for name, weight in learner.policy.named_weights()}
    learner.export(folder)
    world.gather(None)
    loaded = load_plain(folder).state_dict()
    assert "lm_head.weight" in weights
    return float((flatten(weights.values()) - flatten(loaded[name] for name in weights)).abs().max())


def _largest_share_held(world, folder, family, copies, *overrides):
    """The most bytes in live tensors, as each weight is read and as each file is written, over the model's."""
    experts = (
        {"num_experts": 4, "num_experts_per_tok": 1, "moe_intermediate_size": 32} if "moe" in family else {}
    )
    model = save_random_model(folder, family, num_hidden_layers=12, **experts)
    world.gather(None)
    config = make_config(model, "learner.zero_stage=3", "rollout.sync_bucket_mib=1", *overrides)
    source, held = open_model(config.model), []
    whole = 4 * source.outline().num_parameters()

    def note(*_):
        tensors = (each for each in gc.get_objects() if type(each) in TENSORS)
        storages = (tensor.untyped_storage() for tensor in tensors if not tensor.is_meta)
        held.append(sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values()))

    def after_noting(function):
        return lambda *arguments, **options: note() or function(*arguments, **options)

    gc.collect()
    gc.freeze()  # what exists by now is left out
    # Both models are frozen, so that the optimizer's shards are not taken for weights.
    with (
        torch.nn.modules.module.register_module_parameter_registration_hook(note),
        patch("cero.learner.grpo.ZeroModel", after_noting(partial(ZeroModel, frozen=True))),
    ):
        learner = Learner(config, source, world)
    loading = max(held) / (copies * whole)
    note()
    del held[:-1]
    with (
        patch("cero.models.saving.SHARD_BYTES", whole // 8),
        patch.object(PreTrainedModel, "save_pretrained", after_noting(PreTrainedModel.save_pretrained)),
    ):
        learner.export(folder / "final")
    world.gather(None)
    same = torch.equal(*(flatten(load_plain(each).parameters()) for each in (model, folder / "final")))
    files = len(list((folder / "final").glob("*.safetensors")))
    return world.gather(
        {"loading": loading, "export": (max(held) - held[0]) / whole, "same": same, "files": files}
    )


def _largest_share_gathered(model, world):
    """While the weights stream, the most of the model that is ever whole on this rank."""
    from deepspeed.runtime.zero import GatheredParameters

    layers = torch.nn.Sequential(*(torch.nn.Linear(512, 512, bias=False) for _ in range(8)))  # 1 MiB each
    zero = ZeroModel(layers, make_config(model, "learner.zero_stage=3", "rollout.sync_bucket_mib=2"), world)
    whole, enter = [], GatheredParameters.__enter__

    def watching_enter(self):
        enter(self)
        whole.append(sum(parameter.numel() for parameter in layers.parameters()))

    GatheredParameters.__enter__ = watching_enter
    assert [weight.shape for _, weight in zero.named_weights()] == [(512, 512)] * 8
    return max(whole) / (8 * 512 * 512)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
