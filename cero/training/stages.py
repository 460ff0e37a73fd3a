"""The stages that have rollouts: on-policy distillation for its share of the budget, and then RL."""

import gc
import logging
from dataclasses import dataclass, field
from typing import Any

import torch

from cero.config import Config
from cero.distributed.world import World
from cero.learner.grpo import Learner
from cero.learner.schedule import learning_rate
from cero.learner.teacher import Teacher
from cero.models.fingerprint import fingerprint
from cero.models.source import ModelSource
from cero.records import Update
from cero.runs.exporting import export_whole
from cero.runs.folder import REFERENCE, RunFolder
from cero.runs.state import RunState

logger = logging.getLogger("cero")


@dataclass
class Stages:
    """Each has its own schedule and a fresh Adam, as if it were a run of its own. Every rank calls every method."""

    config: Config
    world: World
    state: RunState
    learner: Learner
    teacher: Teacher | None = field(default=None, init=False)

    def open(self, teacher: ModelSource | None, student: ModelSource) -> None:
        """Loads the second model that the present stage needs."""
        if teacher:
            self.teacher = Teacher(self.config, teacher, student, self.world)
        elif self.state.rewards_began and self.config.refers_to_its_own_model:
            self.learner.refer_to(RunFolder.of(self.config.output_dir) / REFERENCE)

    def updates(self) -> tuple[list[Update], dict[str, Any]]:
        """Begins the next step, from the buffer's rollouts."""
        state, config = self.state, self.config
        first_step, start = state.rewards_began or (0, 0)
        end = state.allocator.budget * (config.teacher.share if self.teacher else 1)
        progress = (state.trained_rollouts - start) / (end - start)
        state.step += 1
        if not self.teacher:
            lr = learning_rate(config.optimizer, state.step - first_step, progress)
            return state.batcher.by_rewards(config, state.step, lr)
        optimizer = config.optimizer.model_copy(update={"lr": config.teacher.lr or config.optimizer.lr})
        lr = learning_rate(optimizer, state.step, min(1.0, progress))
        updates, metrics = state.batcher.by_the_teacher(self.teacher.score, config, state.step, lr)
        return updates, metrics | self.teacher.costs

    def hand_over_if_due(self) -> None:
        """From a checkpoint of just before, this is done again with the same result."""
        state, config = self.state, self.config
        led = state.trained_rollouts
        if state.rewards_began or (self.teacher and led < config.teacher.share * state.allocator.budget):
            return
        if self.teacher:
            logger.info(
                f"Distillation has ended after {led:,} rollouts. The teacher is unloaded, and RL begins."
            )
        self.close()
        self.learner.policy.forget_gradients()
        state.batcher.forget_rollouts()
        state.rewards_began = (state.step, led)
        if config.refers_to_its_own_model:
            folder = RunFolder.of(config.output_dir) / REFERENCE
            export_whole(self.learner.export, folder, self.world)
            state.fingerprints[REFERENCE] = self.world.on_main(lambda: fingerprint(str(folder)))
            self.learner.refer_to(folder)

    def close(self) -> None:
        if self.teacher:
            self.teacher.close()
            self.teacher = None
            gc.collect()
            torch.cuda.empty_cache()
