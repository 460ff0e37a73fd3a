"""From a model's files to a module that takes packed micro-batches, and from samples to this rank's share."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from cero.config import Config
from cero.distributed.world import World
from cero.learner.attention import PACKED_ATTENTION
from cero.learner.fused import use_fused_operations
from cero.learner.head import Shaping
from cero.learner.masks import replay
from cero.learner.packing import Packed, pack
from cero.learner.policy import OwnForwardPolicy, Policy, without_dropout
from cero.learner.sequence_parallel import SequenceSplit
from cero.learner.sharded_loading import split_as_read
from cero.learner.sharing import share_out
from cero.learner.sight import Sight
from cero.learner.zero import ZeroModel, start_deepspeed
from cero.models.cpu_products import use_fastest_products
from cero.models.source import ModelSource
from cero.models.vision.families import is_in_a_frozen_tower
from cero.records import Sample


@dataclass(frozen=True)
class Passes:
    """How one model is run on this job's ranks. The student, the teacher and the KL reference each have their own."""

    config: Config
    source: ModelSource
    world: World
    student: ModelSource | None = None  # that sampled the rollouts, if this is its teacher

    @cached_property
    def split(self) -> SequenceSplit | None:
        if self.config.learner.sequence_parallel == 1:
            return None
        start_deepspeed(self.config, self.world)
        return SequenceSplit.of(self.config, self.source.config, self.world.rank)

    @property
    def leads(self) -> bool:
        """Of the ranks that share a micro-batch, only the first counts it."""
        return self.world.rank % self.config.learner.sequence_parallel == 0

    def load(self) -> Any:
        """Under ZeRO-3, each rank holds only its part."""
        config, source = self.config, self.source
        with (
            split_as_read(config, self.world, source.dtype)
            if config.learner.zero_stage == 3
            else nullcontext()
        ):
            model = source.load(PACKED_ATTENTION if source.packs else None)
        without_dropout(model.train())
        for name, weight in model.named_parameters():
            if is_in_a_frozen_tower(name, model.config, config.model):
                weight.requires_grad_(False)
        if self.world.device.type == "cpu":
            use_fastest_products(model)
        elif source.packs:
            use_fused_operations(model)
        return model

    def as_policy(self, causal_lm: Any) -> torch.nn.Module:
        config, source, sight = self.config, self.source, None
        if source.seen_by:
            runs_its_tower = config.model.train_vision and self.student is None
            sight = Sight(causal_lm, source.seen_by, None if runs_its_tower else source.encoder)
        shaping = Shaping(config.rollout.temperature, banned=(self.student or source).banned_ids)
        if source.packs:
            return Policy(causal_lm, shaping, config.learner.logit_chunk_tokens, sight, self.split)
        return OwnForwardPolicy(causal_lm, shaping, config.learner.logit_chunk_tokens, sight)

    def frozen(self, module: torch.nn.Module) -> ZeroModel:
        return ZeroModel(module.eval().requires_grad_(False), self.config, self.world, frozen=True)

    def deal(self, samples: Sequence[Sample], keep_all: bool = True) -> list[list[Sample]]:
        split, world = self.config.learner.sequence_parallel, self.world
        budget = split * self.config.learner.micro_batch_tokens
        shares = share_out(
            samples, world.size // split, budget, keep_all=keep_all, padded=not self.source.packs
        )
        return shares[world.rank // split]

    def pack(self, samples: Sequence[Sample]) -> Packed:
        varlen = self.world.device.type == "cuda" and self.source.dtype == torch.bfloat16
        packed = pack(samples, self.world.device, varlen=varlen, share=self.source.packs)
        grammars = (self.student or self.source).grammars
        return replace(
            packed, masks=replay([sample.rollout for sample in samples], grammars, self.world.device)
        )
