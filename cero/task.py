"""A task: its settings, its rewards, its environment, and how its messages reach the model.

A run without `tasks` has one, named "".
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cero.chat.renderer import Renderer
from cero.config import Config
from cero.config.reward import ENVIRONMENT, MATH, RewardTerm
from cero.data.task_rows import RowFilter
from cero.envs.environment import Environment
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.records import Problem
from cero.reward import Grader
from cero.reward.grader import IGNORED_NUMBER

logger = logging.getLogger("cero")


@dataclass(frozen=True)
class Task:
    name: str
    config: Config  # as if it were the only one, and with its environment's own reward
    grader: Grader
    environment: Environment | None
    source: ModelSource | None  # None only in a dry run that cannot reach the model
    row_filter: RowFilter | None = None

    @cached_property
    def renderer(self) -> Renderer:
        """With the environment's tools. A chat template that could not carry the episodes is refused."""
        assert self.source
        renderer = Renderer(self.source, self.config.data, self.config.environment.calls)
        if self.environment and self.environment.schemas:
            renderer = renderer.using(self.environment.schemas)
            renderer.require_tool_turns()
        if self.environment and self.environment.is_game:
            renderer.turns.require("user")
        return renderer

    @property
    def episode_seconds(self) -> float:
        """By default, no episode keeps the other ranks waiting until they give up."""
        return self.config.environment.max_episode_seconds or self.config.trainer.timeout_minutes * 60 / 2

    def grades_words(self, problem: Problem) -> bool:
        """If nothing does, an agent must give the reward itself."""
        functions = {term.function for term in self.config.reward.terms} - {ENVIRONMENT}
        return bool(self.config.teacher.path or functions - {MATH} or (functions and problem.gold))


Tasks = Mapping[str, Task]


@contextmanager
def open_tasks(
    config: Config,
    source: ModelSource | None,
    rewards: Mapping[str, Callable[..., Any]] | None = None,
    objects: Mapping[str, Any] | None = None,
    *,
    eval_only: bool = False,
) -> Iterator[Tasks]:
    """The mappings hold what Python handed over. An evaluation needs only the tasks that have sets."""
    with ExitStack() as stack:
        tasks = {}
        for name, own in config.by_task().items():
            if eval_only and name and not own.eval.sets:
                continue
            with about(name):
                environment = None
                if own.environment.is_on:
                    environment = stack.enter_context(Environment(own.environment, objects))
                    own = _with_its_reward(own, environment)
                grader = stack.enter_context(Grader(own.reward, rewards, own.environment))
                _check_rewards(own, grader, environment)
            tasks[name] = Task(name, own, grader, environment, source, RowFilter.of(config, name))
        yield tasks


def configs_of(tasks: Tasks) -> dict[str, Config]:
    return {name: task.config for name, task in tasks.items()}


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


def _check_rewards(config: Config, grader: Grader, environment: Environment | None) -> None:
    if grader.ignores_the_agents_reward and environment and environment.gives_reward:
        raise UserError(IGNORED_NUMBER)
    if config.environment.concurrency and grader.batch_wide and grader.needs_environments:
        logger.warning(
            "Under reward.per=batch, a reward that gets the environments keeps a whole batch's open, beyond "
            "environment.concurrency. To keep to that limit, set reward.per=group."
        )


def _with_its_reward(config: Config, environment: Environment) -> Config:
    reward = config.reward
    if environment.agent:  # one that is known to return the reward needs no golds checked
        return _with_terms(config, []) if environment.gives_reward and reward.is_unset else config
    if reward.uses_environment and not environment.gives_reward:
        raise UserError(
            "the environment has no `get_reward`, and was not taken for a game. Add that method, or give a reward: "
            "your own, or reward.functions=[math]. If it is a game, annotate its `step` with `-> tuple`."
        )
    if environment.is_game or not environment.gives_reward or reward.uses_environment:
        return config
    # As in TRL, `get_reward` is added to the others.
    return _with_terms(config, reward.terms)


def _with_terms(config: Config, others: Sequence[RewardTerm]) -> Config:
    """With these rewards, and then the environment's."""
    terms = [RewardTerm(**term.model_dump()) for term in others] + [RewardTerm(function=ENVIRONMENT)]
    reward = config.reward.model_copy(update={"function": None, "functions": terms})
    return config.model_copy(update={"reward": reward})
