"""The arguments of `cero.train` that describe a task, as config keys. The top level is the task named ""."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cero.config.loading import as_overrides
from cero.config.tasks import name_fault
from cero.errors import UserError
from cero.training.handed_over import Data, named_environment, object_name, saved_rows

Reward = str | Callable[..., Any] | Mapping[str, Any]
OF_A_TASK = ("data", "eval_data", "reward", "tools", "environment", "agent", "weight", "column")
DATA_KEYS = {"data": "data.train", "eval_data": "eval.sets", "sft_data": "sft.data"}
UNSAVED = "to be saved"


@dataclass
class Arguments:
    by_task: Mapping[str, Mapping[str, Any]]
    overrides: list[str] = field(default_factory=list)
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)  # by their names in the overrides
    objects: dict[str, Any] = field(default_factory=dict)

    def sources(self, folder: Path | None, most_pixels: int = 0, only: str | None = None) -> list[str]:
        """The overrides for the data, which is saved under `folder` if it is no file yet.

        Without a folder nothing is saved, and the overrides say only which data there is. `only` names one argument.
        Images are reduced to `most_pixels`.
        """
        keys: dict[str, Any] = {}
        for task, given in self.by_task.items():
            for argument, key in DATA_KEYS.items():
                data = given.get(argument)
                if data is not None and only in (None, argument):
                    keys[_prefix(task) + key] = _source(argument, data, folder, most_pixels)
        return as_overrides(keys)


def read_arguments(tasks: Mapping[str, Mapping[str, Any]] | None, **top: Any) -> Arguments:
    found = Arguments({"": top, **({} if tasks is None else _checked(tasks))})
    for task, given in found.by_task.items():
        reward_keys, functions = _reward_keys(given.get("reward"), task)
        environment_keys, objects = named_environment(
            given.get("tools"), given.get("environment"), given.get("agent"), task=task
        )
        plain = {key: given[key] for key in ("weight", "column") if given.get(key) is not None}
        keys = [*reward_keys, *environment_keys, *as_overrides(plain)]
        found.overrides += [f"tasks.{task}={{}}"] * bool(task) + [_prefix(task) + key for key in keys]
        found.functions |= functions
        found.objects |= objects
    return found


def _prefix(task: str) -> str:
    return f"tasks.{task}." if task else ""


def _checked(tasks: Any) -> Mapping[str, Mapping[str, Any]]:
    if not (
        tasks and isinstance(tasks, Mapping) and all(isinstance(each, Mapping) for each in tasks.values())
    ):
        raise UserError('tasks must map each name to a dict, as in {"maths": {"data": rows, "weight": 3}}.')
    for name, given in tasks.items():
        if fault := name_fault(name):
            raise UserError(f"tasks: {fault}.")
        if unknown := [key for key in given if key not in OF_A_TASK]:
            raise UserError(
                f"the task {name} has {unknown[0]!r:.60}, and a task takes only {', '.join(OF_A_TASK)}. Give other "
                f"settings in `overrides`, as in tasks.{name}.data.system_prompt."
            )
    return tasks


def _reward_keys(
    reward: Reward | Sequence[Reward] | None, task: str
) -> tuple[list[str], dict[str, Callable[..., Any]]]:
    """The overrides that name the rewards, and those that are objects by the names that they got."""
    if reward is None:
        return [], {}
    terms: list[dict[str, Any]] = []
    functions: dict[str, Callable[..., Any]] = {}
    for each in reward if isinstance(reward, list | tuple) else [reward]:
        term = dict(each) if isinstance(each, Mapping) else {"function": each}
        function = term.get("function")
        if callable(function):
            path = object_name(function, task)
            path += f"_{len(terms) + 1}" if path in functions else ""
            term["function"], functions[path] = path, function
        elif not isinstance(function, str):
            raise UserError(f"reward has {each!r:.60}. Give a function, a 'module:name', or a list of those.")
        terms.append(term)
    if not terms:
        raise UserError("reward is an empty list. Give a function, or leave it out for the math reward.")
    return as_overrides({"reward.function": None, "reward.functions": terms}), functions


def _source(argument: str, data: Data, folder: Path | None, most_pixels: int) -> str | list[str]:
    source = UNSAVED if folder is None else saved_rows(data, folder, most_pixels)
    if argument != "eval_data" or isinstance(source, list):
        return source
    return [source if isinstance(data, str | os.PathLike) else f"held_out={source}"]
