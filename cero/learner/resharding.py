"""Loading a checkpoint that another number of ranks, ZeRO stage or offload wrote. Each rank copies its own part."""

from typing import Any

import torch

from cero.errors import UserError
from cero.learner.shards import MOMENTS, Layout, SavedShards, Shapes, fragments


@torch.no_grad()
def reshard(saved: SavedShards, engine: Any, layout: Layout, rank: int) -> None:
    """Every rank calls this. Frozen weights never change, so they stay as they were read from the model."""
    optimizer, masters = engine.optimizer, _masters(engine, layout.stage)
    state = saved.state({name for name, weight in engine.module.named_parameters() if weight.requires_grad})
    _require_same_weights(
        state.shapes, {name: shape for shapes, _ in masters for name, shape in shapes.items()}
    )
    if layout.stage == 3:
        optimizer.checkpoint_event_prologue()  # drops the small weights that every rank keeps whole
    optimizer.state.clear()
    for shapes, master in masters:
        adam = {}
        if state.steps is not None:
            step = torch.tensor(state.steps, dtype=torch.float32, device=master.device)
            adam = optimizer.state[master] = {"step": step} | {
                kind: torch.zeros_like(master) for kind in MOMENTS
            }
        for own in fragments(layout, rank, shapes, master, adam):
            for fragment in state.fragments[own.name]:
                own.fill_from(fragment)
    _hand_masters_to_the_model(optimizer, layout.stage)
    for name, buffer in saved.buffers().items():
        engine.module.get_buffer(name).copy_(buffer)


def _masters(engine: Any, stage: int) -> list[tuple[Shapes, torch.Tensor]]:
    """The float32 tensors that Adam updates on this rank, each with the weights that it is made of."""
    if stage == 0:
        weights = engine.module.named_parameters()
        return [({name: weight.shape}, weight) for name, weight in weights if weight.requires_grad]
    optimizer = engine.optimizer
    flat = optimizer.fp32_partitioned_groups_flat if stage == 3 else optimizer.param_groups[0]["params"]
    return list(zip(engine._get_zero_param_shapes(), flat, strict=True))


def _hand_masters_to_the_model(optimizer: Any, stage: int) -> None:
    """As at the end of a step."""
    if stage == 3:
        for group in range(len(optimizer.fp32_partitioned_groups_flat)):
            optimizer._reassign_or_swap_out_partitioned_parameters(group)
        optimizer.checkpoint_event_epilogue()
    elif stage > 0:
        optimizer.update_lp_params()
        optimizer._relink_hp_params_optimizer_state()


def _require_same_weights(saved: Shapes, running: Shapes) -> None:
    # ZeRO leaves an empty weight out, and stage 0 does not.
    if wrong := sorted(name for name, shape in saved.items() ^ running.items() if shape.numel()):
        raise UserError(
            f"the checkpoint does not fit the model at model.path: see {wrong[0]}. "
            "Restore the model that the run began with."
        )
