"""The steps that the epoch loop is made of."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import NoReturn

import torch

from cero.config import Config
from cero.data.prepare import PreparedData
from cero.distributed.world import World
from cero.learner.grpo import Learner
from cero.records import Sampling
from cero.rollout.collector import Collector
from cero.runs.base_model import record_base
from cero.runs.checkpoints import Checkpoints
from cero.runs.exporting import export_whole
from cero.runs.folder import ADAPTER, RunFolder
from cero.runs.folder_guard import note_checkpoint
from cero.runs.state import RunState
from cero.runs.tracking import Tracker
from cero.training.evaluation import evaluate
from cero.training.preflight.agreement import require_agreement, require_movement
from cero.training.rollouts import PlanRunner
from cero.training.signals import Stopped
from cero.training.stages import Stages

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
    def rollouts(self) -> PlanRunner:
        return PlanRunner(self.config, self.data.train, self.state, self.collector, self.tracker)

    @cached_property
    def stages(self) -> Stages:
        return Stages(self.config, self.world, self.state, self.learner)

    @property
    def teacher_leads(self) -> bool:
        return self.stages.teacher is not None

    @property
    def _sampling(self) -> Sampling:
        return Sampling(self.config.rollout.max_new_tokens, self.config.rollout.temperature)

    def begin(self) -> None:
        self.sync_weights()
        held_out = [prompt for each in self.data.evals.values() for prompt in each]
        prompts = held_out if self.config.is_sft_only else self.data.train
        if longest := max((prompt.token_ids for prompt in prompts), key=len, default=None):
            # A window shows only on a long one.
            require_agreement(self.collector.engine, self.learner, longest, self._sampling)

    def update_policy(self) -> None:
        state = self.state
        began = time.perf_counter()
        self.collector.engine.sleep()
        asleep = time.perf_counter()
        (first, *further), batch_metrics = self.stages.updates()
        learner_metrics = self.learner.learn(first)
        if first.objective == "teacher":
            learner_metrics["teacher_kl"] = learner_metrics["loss"]
        for costs in map(self.learner.learn, further):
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
            **({"carried_rollouts": state.carried.rollouts} if self.config.rollout.carry_over else {}),
            **learner_metrics,
            **state.allocator.metrics(),
            "learner_seconds": learned - asleep - batch_metrics.get("teacher_seconds", 0),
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
        self.checkpoints.raise_any_failure()
        self.stop_if_asked()
        self.stages.hand_over_if_due()
        if first_of_step and step > 0 and is_due(step, self.config.checkpoint.every_steps):
            self.save()
        stage_began = self.state.rewards_began[0] if self.state.rewards_began else 0
        if step == stage_began or is_due(step, self.config.eval.every_steps):
            self.evaluate()
            self.stop_if_asked()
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
        if self.state.step in self._best_steps():
            self.save()

    def evaluate_the_start(self) -> None:
        """Of the model before SFT. Step 0 is the model after that."""
        if self.data.evals:
            scores, rows = evaluate(self.collector, self.data.evals, self.config)
            if self.tracker:
                self.tracker.first_evaluation(scores, rows)

    def save(self) -> None:
        def write(folder: Path) -> None:
            self.learner.policy.save(folder)
            if self.tracker:
                self.tracker.flush()
                self.state.save(folder)
                record_base(folder, self.config, self.collector.source)

        state = self.state
        noted = partial(note_checkpoint, RunFolder.of(self.config.output_dir))
        self.checkpoints.save(
            state.step, state.allocator.spent, write, self._best_steps(), state.sft_step, noted
        )

    def finish(self, final: Path) -> None:
        self.save()
        self.stop_if_asked()
        self.evaluate()
        card = self.tracker.card if self.tracker else None
        if self.config.lora.rank:
            export_whole(self.learner.export_adapters, final.with_name(ADAPTER), self.world, card)
        export_whole(self.learner.export, final, self.world, card)

    def _best_steps(self) -> list[int]:
        if not self.config.checkpoint.keep_best:
            return []
        return self.world.on_main(lambda: self.tracker.best_steps() if self.tracker else [])

    def stop_if_asked(self) -> None:
        if any(self.world.gather(self.stop_requested())):
            self.stop()

    def stop(self) -> NoReturn:
        self.save()
        self.checkpoints.wait()
        logger.info("Stopped by a signal, and saved at %s. Run the same command to go on.", self.state.place)
        raise Stopped


def is_due(step: int, every: int | None) -> bool:
    return every is not None and step % every == 0
