"""The steps that the epoch loop is made of."""

import logging
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from cero.allocation import Plan
from cero.collection.collector import Collector, Order
from cero.config import Config
from cero.data import PreparedData
from cero.errors import TrainingError
from cero.evaluation.held_out import evaluate
from cero.learner.advantages import thin, with_advantages
from cero.learner.grpo import Learner
from cero.records import Group, Sampling
from cero.rollout.seeds import derive_seed
from cero.runtime.world import World
from cero.training.checkpoints import Checkpoints
from cero.training.signals import Stopped
from cero.training.state import RunState
from cero.training.tracking import Tracker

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

    def generate_and_grade(self, plan: Plan) -> list[Group]:
        state, wanted = self.state, list(zip(plan.prompts.tolist(), plan.counts.tolist(), strict=True))
        if any(other != wanted for other in self.world.gather(wanted)):
            raise TrainingError(
                "the ranks' allocators planned differently. Draw random numbers from a fixed seed."
            )
        expected = state.expected_tokens()
        orders = []
        for index, count in wanted:
            prompt = self.data.train[index]
            seed = derive_seed(self.config.seed, prompt.problem.id, int(state.visits[index]))
            orders.append(Order(prompt, count, seed, expected[index]))
        sampling = Sampling(self.config.rollout.max_new_tokens, self.config.rollout.temperature)
        groups, seconds = self.collector.collect(orders, sampling)
        state.buffer.tally.add(**seconds)
        state.visits[plan.prompts] += 1
        state.response_tokens[plan.prompts] = [
            group.response_tokens / len(group.rollouts) for group in groups
        ]
        state.epoch = plan.epoch if groups else state.epoch
        if plan.predicted is not None:
            state.buffer.note_predictions(plan.predicted.tolist(), groups)
        if self.config.loss.baseline == "posterior":
            groups = state.baseline.score(plan, groups, state.allocator, self.config.loss.posterior_scale)
        if self.tracker:
            self.tracker.groups(plan, groups)
        return groups

    def update_policy(self) -> None:
        state = self.state
        progress = (state.allocator.spent - state.buffer.tally["rollouts"]) / state.allocator.budget
        state.step += 1
        groups, batch_metrics = self._take_batch()
        began = time.perf_counter()
        self.collector.engine.sleep()
        asleep = time.perf_counter()
        learner_metrics = self.learner.update(groups, state.step, progress=progress)
        learned = time.perf_counter()
        self.sync_weights()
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
        self.collector.engine.wake(self.learner.policy.named_weights())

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
        scores, rows = evaluate(self.collector, self.data.evals, self.config)
        self.state.evaluated_step = self.state.step
        if self.tracker:
            self.tracker.evaluation(scores, rows, time.perf_counter() - began)

    def save(self) -> None:
        def write(folder: Path) -> None:
            self.learner.policy.save(folder)
            if self.tracker:
                self.tracker.flush()
                self.state.save(folder)

        self.checkpoints.save(self.state.step, self.state.allocator.spent, write)

    def finish(self, final: Path) -> None:
        self.save()
        self._stop_if_asked()
        self.evaluate()
        partial = final.with_name(f"{final.name}.partial")
        if self.world.is_main and partial.exists():
            shutil.rmtree(partial)
        self.learner.export(partial)
        if self.world.is_main:
            if final.exists():  # from an earlier stop at max_steps
                shutil.rmtree(final)
            partial.rename(final)

    def _take_batch(self) -> tuple[list[Group], dict[str, Any]]:
        """The buffer's groups with their advantages, joined by replayed rollouts, and then thinned."""
        state, loss = self.state, self.config.loss
        fresh, metrics = state.buffer.drain()
        limit = state.allocator.advantage_limit
        fresh = [with_advantages(group, normalize_std=loss.normalize_std, limit=limit) for group in fresh]
        random = np.random.default_rng(derive_seed(self.config.seed, "batch", state.step))
        groups = state.replay.extend(fresh, state.step, self.config.trainer.replay, random)
        metrics["advantage_abs_mean"] = fmean(abs(a) for group in fresh for a in group.advantages or [])
        metrics["replayed_rollouts"] = len(groups) - len(fresh)
        return thin(groups, loss.thin_below, random) if loss.thin_below else groups, metrics

    def _stop_if_asked(self) -> None:
        if any(self.world.gather(self.stop_requested())):
            self.save()
            logger.info(
                "Stopped by a signal, and saved at step %d. Run the same command to go on.", self.state.step
            )
            raise Stopped


def _due(step: int, every: int | None) -> bool:
    return every is not None and step % every == 0
