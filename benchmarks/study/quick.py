"""A run of the real trainer inside this process, with no run folder and nothing loaded twice."""

import gc
import io
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.study.layers import CompiledLearner
from benchmarks.study.ledger import Outcome, count_tokens
from benchmarks.study.plan import Trial
from benchmarks.study.sampler import TinySampler
from benchmarks.study.scoring import sampled_scores
from cero.cli.heap import keep_freed_memory
from cero.collection.collector import Collector
from cero.collection.inputs import Inputs, collector_on, read_inputs, start_collector
from cero.collection.task import open_task
from cero.config import load_config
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
    def __init__(self, root: Path) -> None:
        prepare_environment()
        keep_freed_memory()
        self._root, self._world = root, join_world(timeout_minutes=5)
        self._loaded: dict[str, tuple[Inputs, Collector]] = {}
        self._open = ExitStack()

    def close(self) -> None:
        self._open.close()

    def __call__(self, trial: Trial) -> Outcome:
        config, world = load_config(trial.config, trial.overrides(self._root)), self._world
        if trial.task not in self._loaded:
            # In this process, which is quicker than a worker for so small a function.
            path = config.reward.function
            functions = {path: import_object(path, "reward.function")} if path else None
            _, grader, environment = self._open.enter_context(open_task(config, functions))
            inputs = read_inputs(config, world, grader, environment=environment)
            if trial.engine == TinySampler.name:
                collector = collector_on(TinySampler(inputs.source), config, inputs, world, grader)
            else:
                collector = start_collector(config, inputs, world, grader)
            self._loaded[trial.task] = inputs, collector
            gc.freeze()  # or every collection would walk through all that the libraries hold
        inputs, collector = self._loaded[trial.task]
        prompts, [held_out] = inputs.data.train, inputs.data.evals.values()
        state = RunState(new_allocator(config, prompts), len(prompts), config.trainer.batch_rollouts)
        learner = CompiledLearner(config, inputs.source, world)
        costs = supply_features(state.allocator, learner, prompts, world, io.StringIO(), collector.episodes)
        steps: Any = StepList()
        no_checkpoints: Any = None
        data = replace(inputs.data, evals={})
        trainer = Trainer(
            config, world, data, state, collector, learner, no_checkpoints, steps, lambda: False
        )
        trainer.sync_weights()
        run_epochs(trainer)
        learner.close()
        accuracy, passing, entropy, length = sampled_scores(
            collector, held_out, config.rollout.max_new_tokens, trial.seed
        ).values()
        return Outcome(accuracy, passing, entropy, length, *count_tokens(steps, costs))
