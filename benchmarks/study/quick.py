"""A run of the real trainer inside this process, with no run folder."""

import gc
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.study.layers import CompiledLearner
from benchmarks.study.ledger import Inputs, Outcome, outcome_of
from benchmarks.study.plan import Trial, settings_digest
from benchmarks.study.sampler import TinySampler
from benchmarks.study.scoring import sampled_scores
from cero.allocation.baselines import Idle
from cero.cli.heap import keep_freed_memory
from cero.config import Config
from cero.data.sft.reading import read_sft_data
from cero.distributed.launch import prepare_environment
from cero.distributed.world import join_world
from cero.models.source import open_model
from cero.runs.checkpoints import Checkpoints
from cero.runs.identity import data_digest
from cero.runs.state import RunState
from cero.task import configs_of, open_tasks
from cero.training.features import supply_features
from cero.training.loop import run_epochs
from cero.training.preflight.stages import teacher_if_needed
from cero.training.preparation import new_allocator
from cero.training.setup import Setup, collector_on, set_up, start_collector
from cero.training.sft import run_sft
from cero.training.trainer import Trainer
from cero.user_code.plugins import import_object


class StepList(list[Mapping[str, Any]]):
    """Stands where the tracker would, and keeps only the metrics."""

    def __bool__(self) -> bool:
        return True

    def step(self, metrics: Mapping[str, Any]) -> None:
        self.append(metrics)

    def sft_update(self, metrics: Mapping[str, Any], _steps: int) -> None:
        if "forward_tokens" in metrics:
            self.append({**metrics, "rollouts_used": 0, "response_tokens_mean": 0})

    def groups(self, *_: object) -> None: ...

    def show_progress(self) -> None: ...


class UnsavedTrainer(Trainer):
    def save(self) -> None: ...


class QuickRunner:
    """Each trial is built from its config alone, so that nothing can carry over from an earlier one."""

    def __init__(self, root: Path) -> None:
        prepare_environment()
        keep_freed_memory()
        self._root, self.world = root, join_world(timeout_minutes=5)
        gc.freeze()  # or every collection would walk through all that the libraries hold

    def __call__(self, trial: Trial) -> Outcome:
        return self.train(trial.load(self._root), StepList())

    @contextmanager
    def setup(self, config: Config) -> Iterator[Setup]:
        """With the reward in this process, which is quicker than a worker for so small a function."""
        path, source = config.reward.function, open_model(config.model)
        with open_tasks(
            config, source, {path: import_object(path, "reward.function")} if path else None
        ) as tasks:
            yield set_up(tasks[""].config, source, tasks, self.world)

    def train(
        self, config: Config, steps: Any, *, own_sampler: bool = True, export: Path | None = None
    ) -> Outcome:
        world, settings = self.world, settings_digest(config)
        with self.setup(config) as setup:
            config, task = setup.config, setup.tasks[""]
            if own_sampler:
                collector = collector_on(TinySampler(setup.source), config.rollout, setup, world)
            else:
                collector = start_collector(setup, world)
            prompts, [held_out] = setup.data.train, setup.data.evals.values()
            allocator = new_allocator(config, setup.tasks, prompts) if prompts else Idle()
            state = RunState(config, configs_of(setup.tasks), allocator, prompts)
            learner = CompiledLearner(config, setup.source, world)
            screen = io.StringIO()
            costs = supply_features(state.allocator, learner, prompts, world, screen, collector)
            no_checkpoints = Checkpoints(Path(config.output_dir), 1, world)  # it is never asked to save
            data = replace(setup.data, evals={})
            trainer = UnsavedTrainer(
                config, world, data, state, collector, learner, no_checkpoints, steps, lambda: False
            )
            trainer.sync_weights()
            had = Inputs(len(prompts), data_digest(prompts), settings)
            if state.in_sft:
                shown = read_sft_data(config, lambda _: (config, task.renderer), {})
                run_sft(trainer, shown)
                had = had if prompts else Inputs(len(shown.train), shown.digest, settings)
            trainer.stages.open(teacher_if_needed(config, state, setup.source, setup.context), setup.source)
            run_epochs(trainer)
            if export:
                learner.export(export)
            learner.close()
            scores = sampled_scores(collector, held_out, config.rollout.max_new_tokens, config.seed)
        return outcome_of(scores, steps, costs, had)
