"""A run of the real trainer inside this process, with no run folder."""

import gc
import io
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.study.layers import CompiledLearner
from benchmarks.study.ledger import Inputs, Outcome, outcome_of
from benchmarks.study.plan import Trial, settings_digest
from benchmarks.study.sampler import TinySampler
from benchmarks.study.scoring import sampled_scores
from cero.cli.heap import keep_freed_memory
from cero.collection.inputs import collector_on, read_inputs, start_collector
from cero.collection.task import open_task
from cero.config import Config
from cero.runs.identity import data_digest
from cero.runs.state import RunState
from cero.runtime.launch import prepare_environment
from cero.runtime.plugins import import_object
from cero.runtime.world import join_world
from cero.training.features import supply_features
from cero.training.loop import run_epochs
from cero.training.start import new_allocator
from cero.training.trainer import Trainer


class StepList(list[Mapping[str, Any]]):
    """Stands where the tracker would, and keeps only the metrics."""

    def __bool__(self) -> bool:
        return True

    def step(self, metrics: Mapping[str, Any]) -> None:
        self.append(metrics)

    def groups(self, *_: object) -> None: ...

    def show_progress(self) -> None: ...


class QuickRunner:
    """Each trial is built from its config alone, so that nothing can carry over from an earlier one."""

    def __init__(self, root: Path) -> None:
        prepare_environment()
        keep_freed_memory()
        self._root, self._world = root, join_world(timeout_minutes=5)
        gc.freeze()  # or every collection would walk through all that the libraries hold

    def __call__(self, trial: Trial) -> Outcome:
        return self.train(trial.load(self._root), StepList(), own_sampler=trial.engine == TinySampler.name)

    def train(self, config: Config, steps: Any, *, own_sampler: bool = True) -> Outcome:
        # In this process, which is quicker than a worker for so small a function.
        path, world, settings = config.reward.function, self._world, settings_digest(config)
        functions = {path: import_object(path, "reward.function")} if path else None
        with open_task(config, functions) as (config, grader, environment):
            inputs = read_inputs(config, world, grader, environment=environment)
            if own_sampler:
                collector = collector_on(TinySampler(inputs.source), config, inputs, world, grader)
            else:
                collector = start_collector(config, inputs, world, grader)
            prompts, [held_out] = inputs.data.train, inputs.data.evals.values()
            state = RunState(new_allocator(config, prompts), len(prompts), config.trainer.batch_rollouts)
            learner = CompiledLearner(config, inputs.source, world)
            screen = io.StringIO()
            costs = supply_features(state.allocator, learner, prompts, world, screen, collector.episodes)
            no_checkpoints: Any = None
            data = replace(inputs.data, evals={})
            trainer = Trainer(
                config, world, data, state, collector, learner, no_checkpoints, steps, lambda: False
            )
            trainer.sync_weights()
            run_epochs(trainer)
            learner.close()
            scores = sampled_scores(collector, held_out, config.rollout.max_new_tokens, config.seed)
        return outcome_of(scores, steps, costs, Inputs(len(prompts), data_digest(prompts), settings))
