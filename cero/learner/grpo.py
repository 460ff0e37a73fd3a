"""One GRPO step: from graded groups to new weights."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from cero.config import Config
from cero.errors import TrainingError
from cero.learner.attention import PACKED_ATTENTION
from cero.learner.batching import Sample, share_out, split_mini_batches, weigh
from cero.learner.features import prompt_features
from cero.learner.loss import token_loss
from cero.learner.packing import Packed, pack
from cero.learner.policy import Policy
from cero.learner.schedule import learning_rate
from cero.learner.zero import ZeroModel
from cero.models.source import ModelSource
from cero.records import Group
from cero.runtime.sums import Sums
from cero.runtime.world import World

LOGPROB_GAP_LIMITS = {torch.float32: 1e-3, torch.bfloat16: 0.05}


@dataclass
class MicroBatch:
    packed: Packed
    old_logprobs: torch.Tensor | None = None  # None while the weights are still those that sampled


class Learner:
    def __init__(self, config: Config, source: ModelSource, world: World) -> None:
        self._config, self._source, self._world = config, source, world
        self._varlen = world.device.type == "cuda" and source.dtype == torch.bfloat16
        self._gap_limit = config.trainer.max_logprob_gap or LOGPROB_GAP_LIMITS[source.dtype]
        head = (config.rollout.temperature, config.learner.logit_chunk_tokens)
        self._causal_lm = source.load(PACKED_ATTENTION).train()
        if config.learner.gradient_checkpointing:
            self._causal_lm.gradient_checkpointing_enable({"use_reentrant": True})
        self.policy = ZeroModel(Policy(self._causal_lm, *head), config, world)
        self._reference = None
        if config.loss.kl_coefficient > 0:
            frozen = Policy(source.load(PACKED_ATTENTION), *head).eval().requires_grad_(False)
            self._reference = ZeroModel(frozen, config, world, frozen=True)

    def update(
        self, groups: Sequence[Group], step: int, advantage_limit: float | None = None, progress: float = 0.0
    ) -> dict[str, float]:
        """Trains on the whole batch, which every rank holds, and returns metrics. `step` counts from 1."""
        lr = learning_rate(self._config.optimizer, step, progress)
        began = time.perf_counter()
        parts = split_mini_batches(groups, self._config.learner.mini_batches)
        mini_batches = [self._my_share(part, advantage_limit) for part in parts]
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
            self._guard(totals)
            norms.append(self.policy.step(lr))
        return {
            "loss": totals["loss"] / len(parts),
            "kl": totals["kl"] / len(parts),
            "clip_fraction": totals["clipped"] / totals["tokens"],
            "logprob_gap": totals["gap"] / totals["fresh_tokens"],
            "grad_norm": sum(norms) / len(norms),
            "lr": lr,
            "forward_tokens": totals["nodes"],
            "packing_seconds": packing_seconds,
        }

    def features(self, prompts: Sequence[list[int]], advance: Callable[[int], object]) -> np.ndarray:
        """The hidden states that `cero_learned` reads. Every rank calls this."""

        def forward(samples: Sequence[Sample]) -> Packed:
            packed = pack(samples, self._world.device, varlen=self._varlen)
            self.policy(packed)
            return packed

        settings, budget = self._config.allocator.learned, self._config.learner.micro_batch_tokens
        layers = self._causal_lm.model.layers
        return prompt_features(prompts, settings, layers, forward, self._world, budget, advance)

    def export(self, folder: Path) -> None:
        """Writes the model in Hugging Face format. Every rank calls this; rank 0 writes."""
        weights = {name: weight.cpu() for name, weight in self.policy.named_weights() if self._world.is_main}
        if self._world.is_main:
            if self._source.config.tie_word_embeddings:
                weights["lm_head.weight"] = weights["model.embed_tokens.weight"]
            self._causal_lm.save_pretrained(folder, state_dict=weights)
            self._source.tokenizer.save_pretrained(folder)

    def _my_share(self, groups: Sequence[Group], advantage_limit: float | None) -> list[MicroBatch]:
        samples = weigh(groups, self._config.loss, advantage_limit)
        budget = self._config.learner.micro_batch_tokens
        shares = share_out(samples, self._world.size, budget, keep_all=self._reference is not None)
        return [
            MicroBatch(pack(batch, self._world.device, varlen=self._varlen))
            for batch in shares[self._world.rank]
        ]

    def _accumulate_gradient(self, mini_batch: Sequence[MicroBatch]) -> Sums:
        sums = Sums()
        for batch in mini_batch:
            packed = batch.packed
            with torch.no_grad():
                reference = self._reference(packed) if self._reference else None
            logprobs = self.policy(packed, last=batch is mini_batch[-1])
            old = logprobs.detach() if batch.old_logprobs is None else batch.old_logprobs
            # An older policy's token is measured, and clipped, against the log-prob that it was drawn with.
            old = old.where(packed.fresh, packed.sampler_logprobs)
            terms = token_loss(
                self._config.loss, logprobs, old, packed.sampler_logprobs, reference, packed.advantages
            )
            loss = (terms.loss * packed.weights).sum()
            self.policy.backward(loss)
            sums.add(
                loss=loss.item(),
                kl=(terms.kl * packed.weights).sum().item(),
                clipped=terms.clipped.sum().item(),
                gap=(old - packed.sampler_logprobs).abs().sum().item(),
                tokens=len(old),
                fresh_tokens=packed.fresh.sum().item(),
                nodes=len(packed.token_ids),
            )
        return sums

    def _guard(self, totals: Sums) -> None:
        if not math.isfinite(totals["loss"]):
            raise TrainingError("the loss is not finite. Lower optimizer.lr and run again to resume.")
        gap = totals["gap"] / totals["fresh_tokens"]
        if not gap <= self._gap_limit:
            raise TrainingError(
                f"the weights are out of sync: the sampler's and the learner's log-probs differ by {gap:.2g} a "
                f"token (logprob_gap), past the limit of {self._gap_limit:g}. Running again resumes with freshly "
                "sent weights. If the gap is as large at step 1, it is rounding: raise trainer.max_logprob_gap."
            )
