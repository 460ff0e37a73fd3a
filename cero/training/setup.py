"""A job's model, prompts and engine, all checked before any weights load. Training and evaluation share this."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from cero.config import Config
from cero.config.loading import with_values
from cero.config.rollout import RolloutConfig
from cero.data.joining import joined, overlap_with_other_tasks
from cero.data.prepare import PreparedData, prepare_data, report_kept_overlap
from cero.data.rules import NEW_RUN, ReadingRules
from cero.data.sft.example import SftData
from cero.distributed.world import Replica, World
from cero.images.store import images
from cero.models.source import ModelSource
from cero.records import Prompt, Rollout
from cero.rollout.collector import Collector
from cero.rollout.engine import Engine, choose_engine, start_engine
from cero.rollout.episodes.factory import EpisodeFactory
from cero.rollout.no_engine import NoEngine
from cero.rollout.responses import JobFactory
from cero.task import Task, Tasks, about, configs_of
from cero.training.preflight.prompts import (
    first_opening,
    fit_to_reward,
    needed_context,
    reads_row_calls,
    require_readable_calls,
    with_a_token_each,
)

logger = logging.getLogger("cero")


@dataclass(frozen=True)
class Setup:
    config: Config
    source: ModelSource
    tasks: Tasks
    data: PreparedData  # of all tasks
    engine_name: str
    contexts: Mapping[str, int]  # by task, the most tokens that a prompt and its response can come to
    first_episodes: Mapping[str, tuple[Prompt, Rollout]]  # by task, as one opens

    @property
    def context(self) -> int:
        return max(self.contexts.values())


def set_up(
    config: Config,
    source: ModelSource,
    tasks: Tasks,
    world: World,
    *,
    eval_only: bool = False,
    ranks: int | None = None,
    begun: Sequence[Prompt] = (),
    rules: ReadingRules = NEW_RUN,
) -> Setup:
    """`begun` are the training prompts of a run that keeps those it began with."""
    engine_name = engine_for(config, source, ranks or world.size, training=not eval_only)
    by_task, contexts, first_episodes = {}, {}, {}
    for name, task in tasks.items():
        with about(name):
            stored = [prompt for prompt in begun if prompt.problem.task == name]
            by_task[name] = data = _task_data(task, source, world, stored, rules, eval_only)
            contexts[name] = needed_context(task.config, source, data)
            if task.environment and (data.train or data.evals):
                data.train = with_a_token_each(data.train, source)
                first_episodes[name] = world.on_main(partial(first_opening, task, data, contexts[name]))
    if len(tasks) > 1:
        # Stored prompts are never dropped.
        _drop_overlap_between(tasks, by_task, world, frozenset() if begun else rules.dropped_prompts)
    fitted = _for_context(source, max(contexts.values()))
    return Setup(config, fitted, tasks, joined(by_task), engine_name, contexts, first_episodes)


def with_images_settled(setup: Setup, world: World, ranks: int, *, training: bool = True) -> Setup:
    """Once all data is read. A model that could also be trained as its text model sees if an image may come."""
    config, source = setup.config, setup.source
    if source.vision is None:
        return setup
    has_episodes = any(task.environment for task in setup.tasks.values())
    if not source.seen_by and (has_episodes or world.on_main(lambda: images().was_used)):
        source = source.seeing()
        setup = replace(
            setup, source=source, engine_name=engine_for(config, source, ranks, training=training)
        )
    return replace(setup, config=with_values(config, {"model": {"images": source.seen_by is not None}}))


def engine_for(config: Config, source: ModelSource | None, ranks: int, *, training: bool = True) -> str:
    """A run of SFT alone starts vLLM only if it is named, and there is something to evaluate."""
    if not (training and config.is_sft_only):
        return choose_engine(config.rollout, source, ranks)
    if not any(own.eval.sets for own in config.by_task().values()):
        return NoEngine.name
    return choose_engine(config.rollout, source, ranks) if config.rollout.engine == "vllm" else "transformers"


def start_collector(setup: Setup, world: World) -> Collector:
    rollout = setup.config.rollout
    if setup.engine_name != "vllm":  # an evaluation after SFT gets another engine, whatever vLLM's settings
        rollout = rollout.model_copy(update={"tensor_parallel": 1})
    if setup.engine_name == NoEngine.name:
        return collector_on(NoEngine(), rollout, setup, world)
    engine = start_engine(setup.engine_name, rollout, setup.source, world.device, setup.context)
    return collector_on(engine, rollout, setup, world)


def collector_on(engine: Engine, rollout: RolloutConfig, setup: Setup, world: World) -> Collector:
    """`rollout` has the settings with which the engine was started."""
    factories: dict[str, JobFactory] = {}
    prompts = [prompt for each in (setup.data.train, *setup.data.evals.values()) for prompt in each]
    for name, task in setup.tasks.items():
        if task.environment:
            factories[name] = EpisodeFactory(task, setup.contexts[name], rollout.max_concurrent)
        else:
            own = [prompt for prompt in prompts if prompt.problem.task == name]
            factories[name] = JobFactory(task, reads_row_calls(task, own))
    split = rollout.tensor_parallel
    replica = Replica.of(world, split, setup.config.trainer.timeout_minutes)
    return Collector(engine, factories, setup.source, world, split, replica, rollout.stop)


def show_findings(data: PreparedData | SftData) -> None:
    for note in data.notes:
        logger.info("%s", note)
    for warning in data.warnings:
        logger.warning("%s", warning)


def read_data(
    task: Task, *, eval_only: bool = False, skip_unreachable: bool = False, rules: ReadingRules = NEW_RUN
) -> PreparedData:
    return prepare_data(
        task.config,
        task.renderer if task.source else None,
        task.grader.usable_golds,
        eval_only=eval_only or task.config.is_sft_only,
        skip_unreachable=skip_unreachable,
        near_misses=task.grader.near_misses,
        rules=rules,
        task=task.name,
        row_filter=task.row_filter,
    )


def _task_data(
    task: Task, source: ModelSource, world: World, begun: list[Prompt], rules: ReadingRules, eval_only: bool
) -> PreparedData:
    data = world.on_main(lambda: read_data(task, eval_only=eval_only or bool(begun), rules=rules))
    data.train += begun
    fit_to_reward(task.config, data, task.grader)
    if begun:
        report_kept_overlap(task.config, task.name, data)
    show_findings(data)
    for prompts in (data.train, *data.evals.values()):
        source.require_embeddings(max(prompt.token_ids, default=0) for prompt in prompts)
        require_readable_calls(task, prompts)
    return data


def _drop_overlap_between(
    tasks: Tasks, by_task: Mapping[str, PreparedData], world: World, dropped_before: frozenset[str] | None
) -> None:
    for name, data in by_task.items():
        with about(name):
            find = partial(overlap_with_other_tasks, name, configs_of(tasks), by_task, dropped_before)
            ids, found = world.on_main(find)
            show_findings(found)
        data.train = [prompt for prompt in data.train if prompt.problem.id not in ids]
        data.copies += found.copies


def _for_context(source: ModelSource, context: int) -> ModelSource:
    fitted = source.for_context(context)
    if fitted.own_rope and not source.own_rope:
        logger.warning(
            f"Sequences may reach {context:,} tokens, so this LongRoPE model uses its long factors at every length, "
            "as vLLM does. To keep the short ones, lower rollout.max_new_tokens and eval.max_new_tokens until a "
            f"prompt and its response fit in {fitted.own_rope['original_max_position_embeddings']:,}."
        )
    return fitted
