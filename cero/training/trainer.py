"""The steps that the epoch loop is made of."""

import logging
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch

from cero.allocation import Plan
from cero.checks.agreement import require_agreement, require_movement
from cero.collection.collector import Collector
from cero.config import Config
from cero.data import PreparedData
from cero.evaluation.held_out import evaluate
from cero.learner.advantages import against_the_batch, thin, with_advantages
from cero.learner.grpo import Learner
from cero.records import Group, Sampling
from cero.rollout.seeds import derive_seed
from cero.runs.base_model import record_base
from cero.runs.checkpoints import Checkpoints
from cero.runs.state import RunState
from cero.runs.tracking import Tracker
from cero.runtime.run_folder import ADAPTER
from cero.runtime.world import World
from cero.training.rollouts import Rollouts
from cero.training.signals import Stopped

logger = logging.getLogger("cero")


@dataclass
class Trainer:
    config: Config
    world: World
    data: PreparedData
    state: RunState
    collector: Collector
    learner: Learner
    checkpoints: Checkpoints
    tracker: Tracker | None
    stop_requested: Callable[[], bool]
    _step_began: float | None = field(default=None, init=False)

    @property
    def at_max_steps(self) -> bool:
        return self.config.trainer.max_steps is not None and self.state.step >= self.config.trainer.max_steps

    @cached_property
    def rollouts(self) -> Rollouts:
        return Rollouts(self.config, self.data.train, self.state, self.collector, self.tracker)

    @property
    def _sampling(self) -> Sampling:
        return Sampling(self.config.rollout.max_new_tokens, self.config.rollout.temperature)

    def generate_and_grade(self, plan: Plan) -> list[Group]:
        return self.rollouts.whole(plan)

    def begin(self) -> None:
        self.sync_weights()
        longest = max(
            (prompt.token_ids for prompt in self.data.train), key=len
        )  # a window shows only on a long one
        require_agreement(self.collector.engine, self.learner, longest, self._sampling)

    def update_policy(self) -> None:
        state = self.state
        untrained = state.buffer.tally["rollouts"] + state.carried.rollouts
        progress = (state.allocator.spent - untrained) / state.allocator.budget
        state.step += 1
        (groups, *further), rate_share, batch_metrics = self._take_batches()
        began = time.perf_counter()
        self.collector.engine.sleep()
        asleep = time.perf_counter()
        learner_metrics = self.learner.update(groups, state.step, progress=progress, rate_share=rate_share)
        for reused in further:
            costs = self.learner.update(reused, state.step, progress=progress, rate_share=rate_share)
            for name in ("forward_tokens", "packing_seconds"):
                learner_metrics[name] += costs[name]
        learned = time.perf_counter()
        self.sync_weights()
        if self.collector.source.dtype == torch.bfloat16:
            require_movement(
                self.collector.engine, self.learner, self.data.train[0].token_ids, self._sampling
            )
        state.carried.age()
        ended = time.perf_counter()
        metrics = {
            "step": state.step,
            "epoch": state.epoch,
            "rollouts_used": state.allocator.spent,
            **batch_metrics,
            **learner_metrics,
            **state.allocator.metrics(),
            "learner_seconds": learned - asleep,
            "sync_seconds": (asleep - began) + (ended - learned),
            "step_seconds": ended - (self._step_began or began),
        }
        self._step_began = None
        if self.tracker:
            self.tracker.step(metrics)

    def sync_weights(self) -> None:
        self.collector.engine.wake(self.learner.named_weights())

    def safe_point(self) -> None:
        """Between plans nothing is in flight, so the state here is all there is to save."""
        step, first_of_step = self.state.step, self._step_began is None
        self._stop_if_asked()
        if first_of_step and step > 0 and _due(step, self.config.checkpoint.every_steps):
            self.save()
        if step == 0 or _due(step, self.config.eval.every_steps):
            self.evaluate()
            self._stop_if_asked()
        if first_of_step:
            self._step_began = time.perf_counter()
            if self.tracker:
                self.tracker.show_progress()

    def evaluate(self) -> None:
        if not self.data.evals or self.state.evaluated_step == self.state.step:
            return
        began = time.perf_counter()
        scores, rows = evaluate(self.collector, self.data.evals, self.config, self.state.step)
        self.state.evaluated_step = self.state.step
        if self.tracker:
            self.tracker.evaluation(scores, rows, time.perf_counter() - began)
        if self._best_step() == self.state.step:
            self.save()

    def save(self) -> None:
        def write(folder: Path) -> None:
            self.learner.policy.save(folder)
            if self.tracker:
                self.tracker.flush()
                self.state.save(folder)
                record_base(folder, self.config, self.collector.source)

        self.checkpoints.save(self.state.step, self.state.allocator.spent, write, self._best_step())

    def finish(self, final: Path) -> None:
        self.save()
        self._stop_if_asked()
        self.evaluate()
        if self.config.lora.rank:
            self._export(self.learner.export_adapters, final.with_name(ADAPTER))
        self._export(self.learner.export, final)

    def _export(self, write: Callable[[Path], None], folder: Path) -> None:
        partial = folder.with_name(f"{folder.name}.partial")
        if self.world.is_main and partial.exists():
            shutil.rmtree(partial)
        write(partial)
        if self.world.is_main:
            if folder.exists():  # from an earlier stop at max_steps
                shutil.rmtree(folder)
            partial.rename(folder)

    def _best_step(self) -> int | None:
        name, tracker = self.config.checkpoint.keep_best, self.tracker
        return self.world.on_main(lambda: tracker.best_step() if tracker else None) if name else None

    def _take_batches(self) -> tuple[list[list[Group]], float, dict[str, Any]]:
        """A batch for each update, and their share of the rate. The first holds the fresh and replayed groups."""
        state, loss = self.state, self.config.loss
        fresh, metrics = state.buffer.drain()
        limit, rollouts_a_prompt = (
            state.allocator.advantage_limit,
            state.allocator.spent / state.allocator.size,
        )
        reuse = state.reuse.step(fresh, self.config, rollouts_a_prompt)
        fresh = reuse.groups
        fresh = against_the_batch(fresh, loss.divides_by_std) if loss.baseline == "batch" else fresh
        fresh = [with_advantages(group, normalize_std=loss.divides_by_std, limit=limit) for group in fresh]
        random = np.random.default_rng(derive_seed(self.config.seed, "batch", state.step))
        groups = state.replay.extend(fresh, state.step, self.config.trainer.replay, random)
        metrics["advantage_abs_mean"] = fmean(abs(a) for group in fresh for a in group.advantages or [])
        further = state.memory.batches(fresh, state.step, reuse.settings, random)
        metrics["replayed_rollouts"] = len(groups) - len(fresh) + sum(map(len, further))
        metrics["entropy_left"] = state.entropy.share
        if self.config.reuse.updates:
            metrics |= state.reuse.metrics()
        if further:
            metrics["memory_mib"] = state.memory.mib
        if self.config.rollout.carry_over:
            metrics["carried_rollouts"] = state.carried.rollouts
            stale = sum(int(r.sampled[: r.stale_tokens].sum()) for group in fresh for r in group.rollouts)
            metrics["stale_token_ratio"] = stale / sum(group.response_tokens for group in fresh)
        batches = [reuse.trained(batch) for batch in (groups, *further)]
        batches = [thin(b, loss.thin_below, random) for b in batches] if loss.thin_below else batches
        return batches, reuse.rate_share, metrics

    def _stop_if_asked(self) -> None:
        if any(self.world.gather(self.stop_requested())):
            self.save()
            logger.info(
                "Stopped by a signal, and saved at step %d. Run the same command to go on.", self.state.step
            )
            raise Stopped


def _due(step: int, every: int | None) -> bool:
    return every is not None and step % every == 0
