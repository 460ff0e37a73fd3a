"""The learner: from samples to new weights."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cero.config import Config
from cero.distributed.world import World
from cero.errors import TrainingError
from cero.learner.features import prompt_features
from cero.learner.guard import SyncGuard
from cero.learner.head import head_of
from cero.learner.loading import Passes
from cero.learner.lora import Adapters
from cero.learner.loss import teacher_loss, token_loss
from cero.learner.packing import Packed, with_ends_merged, with_teacher_logprobs
from cero.learner.zero import ZeroModel
from cero.models.adapter_folder import rename_for_wrapper
from cero.models.source import ModelSource
from cero.records import Objective, Rollout, Sample, Update
from cero.sums import Sums

RATE_KEYS = {"rewards": "optimizer.lr", "teacher": "teacher.lr", "sft": "sft.lr"}


@dataclass
class MicroBatch:
    packed: Packed
    old_logprobs: torch.Tensor | None = None  # None while the weights are still those that sampled


class Learner:
    """Every rank calls every method."""

    def __init__(self, config: Config, source: ModelSource, world: World) -> None:
        self._config, self._source, self._world = config, source, world
        self._passes = Passes(config, source, world)
        self.guard = SyncGuard(source.dtype, config.trainer.max_logprob_gap)
        self._causal_lm, self._adapters = self._load()
        if config.learner.gradient_checkpointing:
            _checkpoint_layers(self._causal_lm)
        module = self._as_policy(self._causal_lm)
        self._head = head_of(module)
        self.policy = ZeroModel(module, config, world)
        self._reference = None
        if config.needs_a_reference and not config.has_earlier_stages:
            self._reference = self._passes.frozen(self._as_policy(self._load()[0]))

    def learn(self, update: Update) -> dict[str, float]:
        """Returns metrics."""
        began = time.perf_counter()
        mini_batches = [self._micro_batches(samples, update.objective) for samples in update.mini_batches]
        packing_seconds = time.perf_counter() - began
        # The first mini-batch gets its old log-probs for free, from its own forward pass.
        later = mini_batches[1:] if update.objective == "rewards" else []
        with torch.no_grad():
            for batch in (batch for mini_batch in later for batch in mini_batch):
                batch.old_logprobs = self.policy(batch.packed)
        totals = Sums()
        norms: list[float] = []
        for mini_batch in mini_batches:
            sums = self._accumulate_gradient(mini_batch, update.objective, bool(norms))
            for share in self._world.gather(sums if self._passes.leads else Sums()):
                totals.add(**share)
            if not math.isfinite(totals["loss"]):
                raise TrainingError(
                    f"the loss is not finite. Lower {RATE_KEYS[update.objective]} and run again to resume."
                )
            gap = totals["gap"] / max(1, totals["fresh_tokens"])
            self.guard.check_gap(gap, totals["fresh_tokens"])
            norms.append(self.policy.step(update.lr))
        return {
            "loss": totals["loss"] / len(mini_batches),
            "kl": totals["kl"] / len(mini_batches),
            "entropy": totals["entropy"] / totals["tokens"],
            "clip_fraction": totals["clipped"] / totals["tokens"],
            "logprob_gap": gap,
            "grad_norm": sum(norms) / len(norms),
            "lr": update.lr,
            "forward_tokens": totals["nodes"],
            "packing_seconds": packing_seconds,
        }

    def refer_to(self, folder: Path) -> None:
        """Takes the model that `export` wrote there as the KL term's reference."""
        source = replace(self._source, path=str(folder), wrapper=None, vision=self._source.seen_by)
        passes = replace(self._passes, source=source)
        self._reference = passes.frozen(self._as_policy(passes.load()))

    @torch.no_grad()
    def sft_loss(self, samples: Sequence[Sample]) -> float:
        batches = map(self._passes.pack, self._passes.deal(samples))
        with self._head.untempered():
            mine = sum(-(self.policy(packed) * packed.weights).sum().item() for packed in batches)
        return sum(self._world.gather(mine if self._passes.leads else 0.0))

    @torch.no_grad()
    def logprobs(self, prompt_ids: list[int], rollouts: Sequence[Rollout]) -> np.ndarray:
        """Of every response token, end to end."""
        batches = (self._passes.pack([Sample(prompt_ids, rollout, 0.0, 0.0)]) for rollout in rollouts)
        return torch.cat([self.policy(batch) for batch in batches]).cpu().numpy()

    def shared(self, rollouts: list[Rollout]) -> list[Rollout]:
        """Ranks that split a sequence must pass the same one, and their samplers may round differently."""
        split, rank = self._config.learner.sequence_parallel, self._world.rank
        return self._world.gather(rollouts)[rank - rank % split] if split > 1 else rollouts

    def features(self, prompts: Sequence[list[int]], advance: Callable[[int], object]) -> np.ndarray:
        """The hidden states that `cero_learned` reads."""

        def forward(samples: Sequence[Sample]) -> Packed:
            self.policy(packed := self._passes.pack(samples))
            return packed

        text_model = self._causal_lm.get_decoder() if self._source.seen_by else self._causal_lm
        stacks = [module for module in text_model.modules() if isinstance(module, torch.nn.ModuleList)]
        layers: Any = next((s for s in stacks if len(s) == self._source.config.num_hidden_layers), stacks[0])
        settings = self._config.allocator.learned
        return prompt_features(prompts, settings, layers, forward, self._passes, advance)

    def named_weights(self) -> Iterator[tuple[str, torch.Tensor]]:
        """The policy as a plain model, with any adapters merged in. All ranks must read the stream together."""
        weights = self.policy.named_weights()
        return self._adapters.merged(weights) if self._adapters else weights

    def export(self, folder: Path) -> None:
        """Writes the model in Hugging Face format. Rank 0 writes."""
        weights = self.named_weights()
        if self._world.is_main:
            self._source.save(self._causal_lm, weights, folder)
        deque(weights, maxlen=0)  # the other ranks only help to gather them

    def export_adapters(self, folder: Path) -> None:
        """Writes them in peft's format. Rank 0 writes."""
        weights = {name: weight.cpu() for name, weight in self.policy.named_weights() if ".lora_" in name}
        if self._adapters and self._world.is_main:
            self._adapters.save(weights, folder)
            if self._source.wrapper:
                rename_for_wrapper(folder, self._source.wrapper)
            if self._source.seen_by:  # the adapters were trained under its settings for images
                self._source.save_processor(folder)

    def close(self) -> None:
        for model in filter(None, (self.policy, self._reference)):
            model.close()

    def _load(self) -> tuple[Any, Adapters | None]:
        config, model = self._config, self._passes.load()
        adapters = Adapters(model, config) if config.lora.rank else None
        if adapters and config.lora.start_from:
            adapters.start_from(config.lora.start_from)
        return model, adapters

    def _as_policy(self, causal_lm: Any) -> torch.nn.Module:
        return self._passes.as_policy(causal_lm)

    def _micro_batches(self, samples: Sequence[Sample], objective: Objective) -> list[MicroBatch]:
        batches = self._passes.deal(samples, keep_all=self._config.loss.kl_coefficient > 0)
        if objective != "teacher":
            return [MicroBatch(self._passes.pack(batch)) for batch in batches]
        stop_ids = [token for token in self._source.stop_ids if token < self._source.config.vocab_size]
        return [
            MicroBatch(with_teacher_logprobs(self._passes.pack(batch), batch, stop_ids)) for batch in batches
        ]

    @torch.no_grad()
    def _reference_logprobs(self, packed: Packed) -> torch.Tensor | None:
        if self._adapters and self._config.loss.kl_coefficient > 0 and not self._config.needs_a_reference:
            with self._adapters.switched_off():
                return self.policy(packed)
        return self._reference(packed) if self._reference else None

    def _accumulate_gradient(
        self, mini_batch: Sequence[MicroBatch], objective: Objective, moved: bool
    ) -> Sums:
        """`moved` says that an earlier mini-batch has changed the weights."""
        sums = Sums()
        for batch in mini_batch:
            packed, last = batch.packed, batch is mini_batch[-1]
            if objective == "rewards":
                losses = self._policy_losses(batch, last, sums)
            elif packed.teacher_logprobs is not None:
                logprobs = self.policy(packed, last=last)
                losses = teacher_loss(with_ends_merged(logprobs, packed), packed.teacher_logprobs)
                if not moved:
                    _note_gap(logprobs.detach()[:, 0], packed, sums)
            else:
                with self._head.untempered():
                    losses = -self.policy(packed, last=last)
            loss = (losses * packed.weights).sum()
            self.policy.backward(loss)
            sums.add(
                loss=loss.item(),
                entropy=self._head.entropies.sum().item(),
                tokens=len(losses),
                nodes=len(packed.token_ids),
            )
        return sums

    def _policy_losses(self, batch: MicroBatch, last: bool, sums: Sums) -> torch.Tensor:
        packed = batch.packed
        reference = self._reference_logprobs(packed)
        logprobs = self.policy(packed, last=last)
        old = logprobs.detach() if batch.old_logprobs is None else batch.old_logprobs
        terms = token_loss(
            self._config.loss,
            logprobs,
            old,
            packed.sampler_logprobs,
            reference,
            packed.advantages,
            packed.lengths,
            ~packed.fresh,
        )
        sums.add(kl=(terms.kl * packed.weights).sum().item(), clipped=terms.clipped.sum().item())
        _note_gap(old, packed, sums)
        return terms.loss


def _note_gap(logprobs: torch.Tensor, packed: Packed, sums: Sums) -> None:
    gaps = (logprobs - packed.sampler_logprobs).abs().where(packed.fresh, 0)
    sums.add(gap=gaps.sum().item(), fresh_tokens=packed.fresh.sum().item())


def _checkpoint_layers(model: Any) -> None:
    # The reentrant kind loses the gradient of whatever a layer hands on beside its output, such as shared keys.
    # ZeRO-3 empties a frozen weight between passes, which the check of shapes would take for a fault.
    model.gradient_checkpointing_enable({"use_reentrant": False, "determinism_check": "none"})
    model.disable_input_require_grads()  # only the reentrant kind needs them
