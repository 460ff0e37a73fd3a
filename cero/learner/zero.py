"""A model under DeepSpeed, and DeepSpeed's settings."""

import logging
import os
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from torch.distributed.distributed_c10d import _set_pg_timeout

from cero.config import Config
from cero.distributed.world import World
from cero.errors import TrainingError
from cero.garbage import as_if_missing
from cero.learner.resharding import reshard
from cero.learner.shards import Layout, SavedShards
from cero.learner.weights_only import weights_only, zero_records

BUCKET_ELEMENTS = 100_000_000
CHECKPOINT_TAG = "learner"
logger = logging.getLogger("cero")


def zero_stage(config: Config, ranks: int, dtype: torch.dtype) -> int:
    learner = config.learner
    nothing_to_gain = ranks == 1 and dtype == torch.float32 and not learner.offload_optimizer
    return 0 if nothing_to_gain and learner.zero_stage < 3 else learner.zero_stage


class ZeroModel:
    """A module under DeepSpeed: with AdamW, or frozen."""

    def __init__(
        self, module: torch.nn.Module, config: Config, world: World, *, frozen: bool = False
    ) -> None:
        self._config, self._world = config, world
        dtype = next(module.parameters()).dtype
        self._stage = zero_stage(config, world.size, dtype)
        if frozen and self._stage < 3:
            self.engine: Any = module.to(world.device)
            return
        self._trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
        self._partly_frozen = not frozen and len(self._trained) < len(list(module.parameters()))
        optimizer = None if frozen else torch.optim.AdamW(self._trained, fused=True, **self._adam(0.0))
        if self._partly_frozen:
            module.register_state_dict_post_hook(_without_frozen)
        if self._stage == 3:
            _gather_experts_together(module)
            module.to(world.device)  # DeepSpeed moves nothing of a model that has split weights
        self.engine, *_ = start_deepspeed(config, world).initialize(
            model=module, optimizer=optimizer, config=self._settings(module, frozen)
        )
        if self._stage == 0:
            # It would copy every gradient, to reduce with no one.
            self.engine.enable_backward_allreduce = False

    def __call__(self, batch: Any, *, last: bool | None = None) -> torch.Tensor:
        """A forward pass. If a backward pass follows, `last` says whether it is the last before `step`."""
        if last is not None:
            self.engine.set_gradient_accumulation_boundary(last)
        return self.engine(batch)

    def backward(self, loss: torch.Tensor) -> None:
        # DeepSpeed averages over ranks, but these losses are parts of one sum.
        self.engine.backward(loss * self._world.size)

    def step(self, lr: float) -> float:
        """Applies the gathered gradient, and returns its norm before clipping."""
        for group in self.engine.optimizer.param_groups:
            group.update(self._adam(lr))
        if self._stage == 0:
            parameters, limit = self._trained, self._config.optimizer.max_grad_norm
            norm: Any = torch.nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
            if 0 < limit < norm:
                torch.nn.utils.clip_grads_with_norm_(parameters, limit, norm)
        self.engine.step()
        if self._stage > 0:
            norm = self.engine.get_global_grad_norm() if self.engine.was_step_applied() else torch.inf
        if not 0 <= float(norm) < torch.inf:
            raise TrainingError("the gradient is not finite. Lower optimizer.lr and run again to resume.")
        return float(norm)

    def forget_gradients(self) -> None:
        """Makes Adam as good as new. Its averages would size one loss's steps by the gradients of another."""
        for state in self.engine.optimizer.state.values():
            for moment in state.values():
                moment.zero_()

    def named_weights(self) -> Iterator[tuple[str, torch.Tensor]]:
        """Every weight in full, a tied one under both names. All ranks must read the stream together."""
        from deepspeed.runtime.zero import GatheredParameters

        for bucket in self._buckets():
            if self._stage < 3:
                yield from ((name, parameter.detach()) for name, parameter in bucket)
                continue
            with GatheredParameters(list({id(parameter): parameter for _, parameter in bucket}.values())):
                # Copies, since vLLM holds a layer's pieces until the last arrives, maybe in the next bucket.
                copies = [(name, parameter.detach().clone()) for name, parameter in bucket]
            while copies:
                yield copies.pop(0)
        # Saved buffers, such as a router's bias, are weights too for whoever starts without them.
        for path, module in self.engine.module.named_modules():
            for name, buffer in module.named_buffers(recurse=False):
                if name not in module._non_persistent_buffers_set:
                    yield f"{path}.{name}".removeprefix("."), buffer

    def save(self, folder: Path) -> None:
        self.engine.save_checkpoint(
            str(folder),
            tag=CHECKPOINT_TAG,
            client_state={},
            save_latest=False,
            exclude_frozen_parameters=self._partly_frozen,
        )

    def load(self, folder: Path) -> None:
        """Takes a checkpoint of any number of ranks, ZeRO stage and offload. Every rank calls this."""
        saved, layout = SavedShards(folder / CHECKPOINT_TAG), Layout.of(self._world.size, self.engine.config)
        if saved.layout != layout:
            logger.info("Sharing out the saved weights and optimizer anew, over %d rank(s).", layout.ranks)
            reshard(saved, self.engine, layout, self._world.rank)
            return
        with weights_only(folder, zero_records()):
            loaded, _ = self.engine.load_checkpoint(
                str(folder), tag=CHECKPOINT_TAG, load_module_strict=not self._partly_frozen
            )
        if loaded is None:
            raise TrainingError(f"DeepSpeed found nothing to load in {folder}. Its log has the cause.")
        if self._stage > 0:  # stages 1 and 2 bring back the limit that was saved
            self.engine.optimizer.clip_grad = self._config.optimizer.max_grad_norm

    def close(self) -> None:
        """Removes DeepSpeed's hooks, which would keep the model in memory."""
        if hasattr(self.engine, "destroy"):
            self.engine.destroy()

    def _buckets(self) -> Iterator[list[tuple[str, torch.nn.Parameter]]]:
        bucket: list[tuple[str, torch.nn.Parameter]] = []
        filled = 0
        for name, parameter in self.engine.module.named_parameters(remove_duplicate=False):
            size = getattr(parameter, "ds_numel", parameter.numel()) * parameter.element_size()
            if bucket and filled + size > self._config.rollout.sync_bucket_mib * 2**20:
                yield bucket
                bucket, filled = [], 0
            bucket.append((name, parameter))
            filled += size
        yield bucket

    def _adam(self, lr: float) -> dict[str, Any]:
        adam = self._config.optimizer
        return {"lr": lr, "betas": adam.betas, "eps": adam.eps, "weight_decay": adam.weight_decay}

    def _settings(self, module: torch.nn.Module, frozen: bool) -> dict[str, Any]:
        size = sum(getattr(parameter, "ds_numel", parameter.numel()) for parameter in module.parameters())
        dtype = next(module.parameters()).dtype
        return deepspeed_settings(self._config, self._world, self._stage, dtype, size, frozen=frozen)


def start_deepspeed(config: Config, world: World) -> Any:
    """Gives the library, ready for this job's ranks."""
    # DeepSpeed guesses CUDA from an installed toolkit, even where there is no GPU.
    os.environ.setdefault("DS_ACCELERATOR", world.device.type)
    with as_if_missing("mlflow"):  # which its autotuner logs to
        import deepspeed

    # Its shared-memory collectives need a compiler, and spin for ever on a dead rank.
    # Written past the module's __getattr__, which would first try a compiler on every other op.
    vars(deepspeed.ops).setdefault("__compatible_ops__", {})["deepspeed_shm_comm"] = False
    if world.size > 1:
        # ZeRO works in a copy of the world's group, which it makes with torch's default timeout.
        deepspeed.init_distributed()
        timeout = timedelta(minutes=config.trainer.timeout_minutes)
        _set_pg_timeout(timeout, deepspeed.utils.groups._clone_world_group())
    return deepspeed


def deepspeed_settings(
    config: Config, world: World, stage: int, dtype: torch.dtype, parameters: int, *, frozen: bool = False
) -> dict[str, Any]:
    bucket = min(BUCKET_ELEMENTS, parameters + parameters % 2)  # DeepSpeed refuses an odd size
    zero: dict[str, Any] = {
        "stage": stage,
        "reduce_bucket_size": bucket,
        "allgather_bucket_size": bucket,
        "overlap_comm": stage == 3 or (stage == 2 and world.device.type == "cuda"),
    }
    if stage == 3:
        zero.update(stage3_max_live_parameters=4 * bucket, stage3_max_reuse_distance=bucket)
    if config.learner.offload_optimizer and not frozen:
        zero["offload_optimizer"] = {"device": "cpu", "pin_memory": world.device.type == "cuda"}
    return {
        # Nominal: the number of micro-batches varies, and `last` marks the boundary.
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": 1,
        "gradient_clipping": config.optimizer.max_grad_norm if stage else 0.0,
        "zero_optimization": zero,
        "zero_force_ds_cpu_optimizer": False,  # torch's fused AdamW needs no compiler
        "bf16": {"enabled": dtype == torch.bfloat16},
        "data_types": {"grad_accum_dtype": "fp32"},
    }


def _gather_experts_together(module: torch.nn.Module) -> None:
    """ZeRO-3 gathers a module when it is called, so an expert that one rank skips would hang the others."""
    from deepspeed.utils import set_z3_leaf_modules

    separate = (torch.nn.ModuleList, torch.nn.ModuleDict)
    blocks = {
        type(block) for block in module.modules() if isinstance(getattr(block, "experts", None), separate)
    }
    if blocks:
        set_z3_leaf_modules(module, list(blocks))


def _without_frozen(module: torch.nn.Module, state: dict[str, Any], prefix: str, _metadata: Any) -> None:
    """DeepSpeed leaves a frozen weight out of a checkpoint under one name only, and a tied head has two."""
    for name, parameter in module.named_parameters(remove_duplicate=False):
        if not parameter.requires_grad:
            state.pop(prefix + name, None)
