"""A job's tasks. Each is opened and read as if it were the only one, and then they are joined."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from cero.config import Config
from cero.data.joining import joined, overlap_with_other_tasks
from cero.data.rules import NEW_RUN, RunRules
from cero.distributed.world import World
from cero.envs.environment import Environment
from cero.errors import UserError
from cero.models.source import open_model
from cero.records import Prompt, ToolOffer
from cero.reward import Grader
from cero.training.inputs import Inputs, TaskInputs, engine_for, read_task, show_findings
from cero.training.task import open_task, tool_offer

logger = logging.getLogger("cero")


@dataclass(frozen=True)
class OpenTask:
    config: Config
    grader: Grader
    environment: Environment | None


Tasks = Mapping[str, OpenTask]


@contextmanager
def about(task: str) -> Iterator[None]:
    """What is logged or refused meanwhile names the task."""
    prefix = f"tasks.{task}: " if task else ""

    def named(record: logging.LogRecord) -> bool:
        record.msg = f"{prefix}{record.msg}"
        return True

    logger.addFilter(named)
    try:
        yield
    except UserError as error:
        error.args = (f"{prefix}{error}",)
        raise
    finally:
        logger.removeFilter(named)


@contextmanager
def open_tasks(
    config: Config,
    rewards: Mapping[str, Callable[..., Any]] | None = None,
    objects: Mapping[str, Any] | None = None,
    *,
    eval_only: bool = False,
) -> Iterator[tuple[Config, Tasks]]:
    """As `open_task`, for each. An evaluation needs only those that have sets."""
    with ExitStack() as stack:
        tasks = {}
        for name, own in config.by_task().items():
            if eval_only and name and not own.eval.sets:
                continue
            with about(name):
                tasks[name] = OpenTask(*stack.enter_context(open_task(own, rewards, objects)))
        completed = config.with_task_rewards({name: task.config.reward for name, task in tasks.items()})
        yield completed if config.tasks else tasks[""].config, tasks


def tool_offers(tasks: Tasks) -> dict[str, ToolOffer | None]:
    return {name: tool_offer(task.environment) for name, task in tasks.items()}


def read_tasks(
    config: Config,
    world: World,
    tasks: Tasks,
    *,
    eval_only: bool = False,
    ranks: int | None = None,
    begun: Sequence[Prompt] = (),
    rules: RunRules = NEW_RUN,
) -> Inputs:
    """As `read_inputs`, for all of them."""
    source = open_model(config.model)
    engine_name = engine_for(config, source, ranks or world.size, training=not eval_only)
    read, configs = {}, config.by_task()
    for name, task in tasks.items():
        own, stored = configs[name], [prompt for prompt in begun if prompt.problem.task == name]
        with about(name):
            inputs = read_task(
                own, world, source, engine_name, task.grader, task.environment, eval_only, stored, rules
            )
        read[name] = TaskInputs(own, task.grader, inputs)
    by_task = {name: task.inputs.data for name, task in read.items()}
    for name, data in by_task.items() if len(by_task) > 1 else ():
        # Stored prompts are never dropped.
        dropped_before = frozenset[str]() if begun else rules.dropped_prompts
        with about(name):
            ids, found = world.on_main(
                partial(overlap_with_other_tasks, name, configs, by_task, dropped_before)
            )
            show_findings(found)
        data.train = [prompt for prompt in data.train if prompt.problem.id not in ids]
        data.copies += found.copies
    longest = max((task.inputs for task in read.values()), key=lambda inputs: inputs.context)
    return Inputs(longest.source, joined(by_task), engine_name, longest.context, tasks=read)
