"""The `tasks` section. A task states only what is its own, and takes the rest from the top level."""

import re
from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, model_serializer, model_validator

from cero.config.data import SourceOptions
from cero.config.environment import AGENT_DEFAULTS, NOT_FOR_AGENTS, ONLY_FOR_AGENTS, EnvironmentConfig
from cero.config.section import Section, merged

NAME = re.compile(r"[\w-]+")
TASK_KEY = re.compile(r"tasks\.[^.]+\.")  # how the dotted key of a task's setting begins
TRL_COLUMN = "environment"  # which chooses from a dict of factories
ENVIRONMENT_KEYS = ("tools", "factory", "agent")
# What makes a task the one that it is. These are not inherited, unless the task has a `column`.
DEFINING = {
    "data": ("train", "pass_rate_column", *SourceOptions.model_fields),
    "reward": ("function", "functions", "per", "success_from", "success_threshold"),
    "environment": ENVIRONMENT_KEYS,
    "eval": ("sets",),
}
# A task that states one of these inherits none of that section's defining keys, even with a `column`.
REPLACING = {"data": ("train",), "reward": ("function", "functions")}


class TaskEval(Section):
    sets: list[str] | None = None


class TaskConfig(Section):
    """Its sections are checked once they are joined with the top level's."""

    weight: float | None = Field(default=None, gt=0)
    column: str | None = Field(default=None, min_length=1)
    data: dict[str, Any] = {}
    reward: dict[str, Any] = {}
    environment: dict[str, Any] = {}
    eval: TaskEval = TaskEval()

    def sections(self, top: Mapping[str, Any]) -> dict[str, Any]:
        """`top` is what the top level sets."""
        stated, sections = self.model_dump(exclude_defaults=True), {}
        for name, defining in DEFINING.items():
            shared = top.get(name, {})
            inherited = {k: v for k, v in shared.items() if k not in defining or self.inherits(name, k)}
            sections[name] = merged(inherited, stated.get(name, {}))
        return sections | {"environment": self._fitting(sections["environment"])}

    def _fitting(self, environment: dict[str, Any]) -> dict[str, Any]:
        """Without the inherited keys that only another kind of task can use."""
        if not any(map(environment.get, ENVIRONMENT_KEYS)):
            return self.environment
        unfit = NOT_FOR_AGENTS if environment.get("agent") else ONLY_FOR_AGENTS
        return {
            key: value for key, value in environment.items() if key not in unfit or key in self.environment
        }

    def inherits(self, section: str, key: str) -> bool:
        """Of a defining key."""
        stated = self.model_dump(exclude_defaults=True).get(section, {})
        return bool(self.column) and not any(name in stated for name in (key, *REPLACING.get(section, ())))


class SharedEnvironment(EnvironmentConfig):
    """The top level's beside `tasks`, where it may hold limits alone."""

    @model_validator(mode="after")
    def _settings_need_an_environment(self) -> Self:
        return self

    @model_serializer(mode="wrap")
    def _only_limits_that_are_set(self, dump: Any) -> dict[str, Any]:
        """Written out, these defaults would reach an agent's task, which has its own."""
        unset = AGENT_DEFAULTS.keys() - self.model_fields_set
        return {key: value for key, value in dump(self).items() if key not in unset}


def name_fault(name: Any) -> str | None:
    is_fine = isinstance(name, str) and NAME.fullmatch(name) and name != "average"
    return (
        None
        if is_fine
        else f"{name!r:.60} cannot name a task. Use letters, digits, `_` and `-`, and not `average`"
    )


def checked_tasks(tasks: Mapping[str, TaskConfig]) -> dict[str, TaskConfig]:
    """By name, so that a run resumes in whichever order they are written."""
    for fault in filter(None, map(name_fault, tasks)):
        raise ValueError(fault)
    unweighted = [name for name, task in tasks.items() if task.weight is None]
    if 0 < len(unweighted) < len(tasks):
        raise ValueError(f"{unweighted[0]} has no weight, and others do. Give one to every task, or to none")
    return dict(sorted(tasks.items()))


def with_factories_as_tasks(values: dict[str, Any]) -> dict[str, Any]:
    """TRL's dict of factories is short for a task each, which share the data and the reward."""
    environment, tasks = values.get("environment"), values.get("tasks") or {}
    factories = environment.get("factory") if isinstance(environment, dict) else None
    if not (factories and isinstance(factories, dict) and isinstance(tasks, dict)):
        return values
    own = {name: {"column": TRL_COLUMN, "environment": {"factory": each}} for name, each in factories.items()}
    return merged(values | {"tasks": merged(tasks, own)}, {"environment": {"factory": None}})
