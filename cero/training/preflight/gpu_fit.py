"""Whether a run fits its GPUs, and which settings would help if it does not."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from cero.config import Config
from cero.config.loading import build_config
from cero.errors import UserError
from cero.learner.sequence_parallel import require_splittable
from cero.models.source import ModelSource
from cero.training.preflight.memory import RUNTIME_GIB, MemoryEstimate, estimate_memory

WORTH_NAMING = 0.95  # of today's figure
logger = logging.getLogger("cero")


@dataclass(frozen=True)
class GpuFit:
    config: Config
    source: ModelSource
    gpus: int
    gib: float  # of each
    context: int
    teacher: ModelSource | None = None

    @cached_property
    def memory(self) -> MemoryEstimate:
        teacher = self.teacher and self.teacher.whole_config
        return estimate_memory(
            self.config, self.source.whole_config, self.gpus, self.gib, self.context, teacher
        )

    def require_room_for_the_state(self) -> None:
        if (fixed := _state_gib(self.memory)) > self.gib:
            raise UserError(
                f"the weights and optimizer alone take {fixed:.1f} GiB on each of {self.gpus} GPU(s) of "
                f"{self.gib:.1f} GiB. {self._advice(_state_gib)}"
            )

    def warn(self) -> None:
        memory = self.memory
        has_cache = memory.kv_cache_tokens >= self.context
        if memory.update_peak > self.gib:
            logger.warning(
                f"The update may not fit: an estimated {memory.update_peak:.1f} of {self.gib:.1f} GiB. "
                + self._advice(lambda each: each.update_peak)
            )
        if memory.generation_peak > self.gib:
            logger.warning(
                f"Generation may not fit: an estimated {memory.generation_peak:.1f} of {self.gib:.1f} GiB. "
                + self._advice(lambda each: each.generation_peak)
                + " Or lower rollout.gpu_memory_utilization." * has_cache
            )
        if memory.generation and not has_cache:
            fixes = ["raise rollout.gpu_memory_utilization"] * (memory.generation_peak < self.gib)
            fixes += ["raise rollout.tensor_parallel"] * (self.config.rollout.tensor_parallel < self.gpus)
            logger.warning(
                f"vLLM's share has no room for one sequence of {self.context:,} tokens. You can "
                f"{', or '.join([*fixes, 'use larger GPUs'])}."
            )

    def _advice(self, figure: Callable[[MemoryEstimate], float]) -> str:
        """By the estimate itself, since a setting that helps on eight GPUs may do harm on two."""
        tried = sorted((figure(other.memory), change) for change, other in self._alternatives.items())
        better = [
            f"{gib:.1f} with {change}" for gib, change in tried if gib < WORTH_NAMING * figure(self.memory)
        ]
        return f"It would be {', '.join(better)}." if better else "Use larger GPUs, or a smaller model."

    @cached_property
    def _alternatives(self) -> dict[str, "GpuFit"]:
        found = {"twice the GPUs": replace(self, gpus=2 * self.gpus)}
        changes = [
            "learner.zero_stage=2",
            "learner.zero_stage=3",
            "learner.offload_optimizer=true",
            "learner.gradient_checkpointing=true",
            f"learner.micro_batch_tokens={math.ceil(self.config.learner.micro_batch_tokens / 4)}",
            f"learner.sequence_parallel={math.gcd(self.gpus, 8)}",  # which stays within a node
            *["lora.rank=32"] * (not self.config.lora.rank),
        ]
        for change in changes:
            try:
                config = build_config(self.config.given(), [change])
                for model in filter(None, (self.source, self.teacher)):
                    require_splittable(config, model, self.gpus)
            except UserError:  # this run cannot have it
                continue
            found[change] = replace(self, config=config)
        return found


def _state_gib(memory: MemoryEstimate) -> float:
    return sum(memory.resident.values()) - RUNTIME_GIB
