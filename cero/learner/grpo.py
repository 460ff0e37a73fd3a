"""One GRPO step: from graded groups to new weights."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cero.config import Config
from cero.errors import TrainingError
from cero.learner.attention import PACKED_ATTENTION
from cero.learner.batching import Sample, share_out, split_mini_batches, weigh
from cero.learner.cpu_products import use_fastest_products
from cero.learner.features import prompt_features
from cero.learner.guard import SyncGuard
from cero.learner.head import ChunkedHead
from cero.learner.lora import Adapters
from cero.learner.loss import token_loss
from cero.learner.packing import Packed, pack
from cero.learner.policy import OwnForwardPolicy, Policy, without_dropout
from cero.learner.schedule import learning_rate
from cero.learner.sharded_loading import split_as_read
from cero.learner.zero import ZeroModel
from cero.models.source import ModelSource
from cero.records import Group, Rollout
from cero.runtime.sums import Sums
from cero.runtime.world import World


@dataclass
class MicroBatch:
    packed: Packed
    old_logprobs: torch.Tensor | None = None  # None while the weights are still those that sampled


class Learner:
    def __init__(self, config: Config, source: ModelSource, world: World) -> None:
        self._config, self._source, self._world = config, source, world
        self._varlen = world.device.type == "cuda" and source.dtype == torch.bfloat16
        self.guard = SyncGuard(source.dtype, config.trainer.max_logprob_gap)
        self._causal_lm, self._adapters = self._load()
        if config.learner.gradient_checkpointing:
            _checkpoint_layers(self._causal_lm)
        module = self._as_policy(self._causal_lm)
        self._head = next(child for child in module.children() if isinstance(child, ChunkedHead))
        self.policy = ZeroModel(module, config, world)
        self._reference = None
        if config.needs_a_reference:
            frozen = self._as_policy(self._load()[0]).eval().requires_grad_(False)
            self._reference = ZeroModel(frozen, config, world, frozen=True)

    def update(
        self,
        groups: Sequence[Group],
        step: int,
        advantage_limit: float | None = None,
        progress: float = 0.0,
        rate_share: float = 1.0,
    ) -> dict[str, float]:
        """Trains on the whole batch, which every rank holds, and returns metrics. `step` counts from 1."""
        config = self._config
        lr = rate_share * learning_rate(config.optimizer, step, progress)
        began = time.perf_counter()
        mini_batches = []
        for part in split_mini_batches(groups, config.learner.mini_batches):
            samples = weigh(part, config.loss, advantage_limit, config.rollout.max_new_tokens)
            mine = self._deal(samples, keep_all=config.loss.kl_coefficient > 0)
            mini_batches.append([MicroBatch(self._pack(batch)) for batch in mine])
        packing_seconds = time.perf_counter() - began
        with torch.no_grad():
            # The first mini-batch gets its old log-probs for free, from its own forward pass.
            for batch in (batch for later in mini_batches[1:] for batch in later):
                batch.old_logprobs = self.policy(batch.packed)
        totals = Sums()
        norms = []
        for mini_batch in mini_batches:
            for share in self._world.gather(self._accumulate_gradient(mini_batch)):
                totals.add(**share)
            if not math.isfinite(totals["loss"]):
                raise TrainingError("the loss is not finite. Lower optimizer.lr and run again to resume.")
            gap = totals["gap"] / max(1, totals["fresh_tokens"])
            self.guard.check_gap(gap, totals["fresh_tokens"])
            norms.append(self.policy.step(lr))
        return {
            "loss": totals["loss"] / len(mini_batches),
            "kl": totals["kl"] / len(mini_batches),
            "entropy": totals["entropy"] / totals["tokens"],
            "clip_fraction": totals["clipped"] / totals["tokens"],
            "logprob_gap": gap,
            "grad_norm": sum(norms) / len(norms),
            "lr": lr,
            "forward_tokens": totals["nodes"],
            "packing_seconds": packing_seconds,
        }

    @torch.no_grad()
    def logprobs(self, prompt_ids: list[int], rollouts: Sequence[Rollout]) -> np.ndarray:
        """Of every response token, end to end. Every rank calls this."""
        batches = (self._pack([Sample(prompt_ids, rollout, 0.0, 0.0)]) for rollout in rollouts)
        return torch.cat([self.policy(batch) for batch in batches]).cpu().numpy()

    def features(self, prompts: Sequence[list[int]], advance: Callable[[int], object]) -> np.ndarray:
        """The hidden states that `cero_learned` reads. Every rank calls this."""

        def forward(samples: Sequence[Sample]) -> Packed:
            self.policy(packed := self._pack(samples))
            return packed

        stacks = [module for module in self._causal_lm.modules() if isinstance(module, torch.nn.ModuleList)]
        layers: Any = next((s for s in stacks if len(s) == self._source.config.num_hidden_layers), stacks[0])
        settings = self._config.allocator.learned
        return prompt_features(prompts, settings, layers, forward, self._world, self._deal, advance)

    def named_weights(self) -> Iterator[tuple[str, torch.Tensor]]:
        """The policy as a plain model, with any adapters merged in. All ranks must read the stream together."""
        weights = self.policy.named_weights()
        return self._adapters.merged(weights) if self._adapters else weights

    def export(self, folder: Path) -> None:
        """Writes the model in Hugging Face format. Every rank calls this; rank 0 writes."""
        weights = self.named_weights()
        if self._world.is_main:
            self._source.save(self._causal_lm, weights, folder)
        deque(weights, maxlen=0)  # the other ranks only help to gather them

    def export_adapters(self, folder: Path) -> None:
        """Writes them in peft's format. Every rank calls this; rank 0 writes."""
        weights = {name: weight.cpu() for name, weight in self.policy.named_weights() if ".lora_" in name}
        if self._adapters and self._world.is_main:
            self._adapters.save(weights, folder)

    def close(self) -> None:
        for model in filter(None, (self.policy, self._reference)):
            model.close()

    def _load(self) -> tuple[Any, Adapters | None]:
        config, source = self._config, self._source
        with (
            split_as_read(config, self._world, source.dtype)
            if config.learner.zero_stage == 3
            else nullcontext()
        ):
            model = source.load(PACKED_ATTENTION if source.packs else None)
        without_dropout(model.train())
        if self._world.device.type == "cpu":
            use_fastest_products(model)
        adapters = Adapters(model, config.lora, config.seed) if config.lora.rank else None
        if adapters and config.lora.start_from:
            adapters.start_from(config.lora.start_from)
        return model, adapters

    def _as_policy(self, causal_lm: Any) -> torch.nn.Module:
        kind = Policy if self._source.packs else OwnForwardPolicy
        return kind(causal_lm, self._config.rollout.temperature, self._config.learner.logit_chunk_tokens)

    def _deal(self, samples: Sequence[Sample], keep_all: bool = True) -> list[list[Sample]]:
        budget, padded = self._config.learner.micro_batch_tokens, not self._source.packs
        return share_out(samples, self._world.size, budget, keep_all=keep_all, padded=padded)[
            self._world.rank
        ]

    def _pack(self, samples: Sequence[Sample]) -> Packed:
        return pack(samples, self._world.device, varlen=self._varlen, share=self._source.packs)

    @torch.no_grad()
    def _reference_logprobs(self, packed: Packed) -> torch.Tensor | None:
        if self._adapters and self._config.loss.kl_coefficient > 0 and not self._reference:
            with self._adapters.switched_off():
                return self.policy(packed)
        return self._reference(packed) if self._reference else None

    def _accumulate_gradient(self, mini_batch: Sequence[MicroBatch]) -> Sums:
        sums = Sums()
        for batch in mini_batch:
            packed, drawn = batch.packed, batch.packed.sampler_logprobs
            reference = self._reference_logprobs(packed)
            logprobs = self.policy(packed, last=batch is mini_batch[-1])
            old = logprobs.detach() if batch.old_logprobs is None else batch.old_logprobs
            terms = token_loss(
                self._config.loss,
                logprobs,
                old,
                drawn,
                reference,
                packed.advantages,
                packed.lengths,
                ~packed.fresh,
            )
            loss = (terms.loss * packed.weights).sum()
            self.policy.backward(loss)
            sums.add(
                loss=loss.item(),
                kl=(terms.kl * packed.weights).sum().item(),
                entropy=self._head.entropies.sum().item(),
                clipped=terms.clipped.sum().item(),
                gap=(old - drawn).abs().where(packed.fresh, 0).sum().item(),
                tokens=len(old),
                fresh_tokens=packed.fresh.sum().item(),
                nodes=len(packed.token_ids),
            )
        return sums


def _checkpoint_layers(model: Any) -> None:
    # The reentrant kind loses the gradient of whatever a layer hands on beside its output, such as shared keys.
    # ZeRO-3 empties a frozen weight between passes, which the check of shapes would take for a fault.
    model.gradient_checkpointing_enable({"use_reentrant": False, "determinism_check": "none"})
    model.disable_input_require_grads()  # only the reentrant kind needs them
