"""The prompts of several tasks as one run's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from cero.config import Config
from cero.data.prepare import PreparedData, overlap
from cero.records import Prompt, problem_id


def set_name(task: str, name: str) -> str:
    """Of a task's evaluation set or source, in the whole run."""
    return f"{task}/{name}" if task and name else name


def joined(by_task: Mapping[str, PreparedData]) -> PreparedData:
    """Without their notes and warnings, which were shown as each was read."""
    whole = PreparedData()
    for task, data in by_task.items():
        whole.train += _owned(task, data.train)
        whole.evals |= {set_name(task, name): _owned(task, prompts) for name, prompts in data.evals.items()}
        whole.skipped += [f"tasks.{task}: {line}" if task else line for line in data.skipped]
    return whole


def task_numbers(config: Config, prompts: Sequence[Prompt]) -> list[int]:
    """Each prompt's task by its place in the config, as the allocator and the batcher know it."""
    places = {name: place for place, name in enumerate(config.by_task())}
    return [places[prompt.problem.task] for prompt in prompts]


def overlap_between(by_task: Mapping[str, PreparedData]) -> list[str]:
    """Warnings of a task that trains on what another is evaluated on."""
    lines = []
    for task, data in by_task.items():
        others = {
            set_name(other, name): prompts
            for other in by_task
            for name, prompts in by_task[other].evals.items()
            if other != task and prompts not in data.evals.values()
        }
        lines += [f"tasks.{task}: data.train has {line}." for line in overlap(data.train, others)[1]]
    return lines


def _owned(task: str, prompts: Sequence[Prompt]) -> list[Prompt]:
    """A question that two tasks hold is two problems, each with a posterior and seeds of its own."""

    def owned(prompt: Prompt) -> Prompt:
        if (problem := prompt.problem).task == task:  # as a stored one is
            return prompt
        name, source = problem_id(f"{task} {problem.id}"), set_name(task, problem.source)
        return replace(prompt, problem=replace(problem, id=name, source=source, task=task))

    return list(map(owned, prompts))
