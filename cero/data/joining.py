"""The prompts of several tasks as one run's."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from cero.config import Config
from cero.data.overlap import (
    HeldOut,
    Question,
    choose_rows_to_drop,
    describe_overlap,
    find_copies,
    questions_of,
)
from cero.data.prepare import ALL_OVERLAP, PreparedData, held_out_questions, training_questions
from cero.errors import UserError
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
        whole.copies += data.copies
        whole.skipped += [f"tasks.{task}: {line}" if task else line for line in data.skipped]
    return whole


def task_numbers(config: Config, prompts: Sequence[Prompt]) -> list[int]:
    """Each prompt's task by its place in the config, as the allocator and the batcher know it."""
    places = {name: place for place, name in enumerate(config.tasks or [""])}
    return [places[prompt.problem.task] for prompt in prompts]


def all_held_out(configs: Mapping[str, Config], evals: Mapping[str, Sequence[Prompt]]) -> HeldOut:
    """For the evaluation sets of the whole run. `configs` are its tasks'."""
    posed = {name: own.environment_poses_problems for name, own in configs.items()}
    return {name: questions_of(prompts, posed[prompts[0].problem.task]) for name, prompts in evals.items()}


def overlap_with_other_tasks(
    task: str,
    configs: Mapping[str, Config],
    by_task: Mapping[str, PreparedData],
    dropped_before: Collection[str] | None,
) -> tuple[set[str], PreparedData]:
    """The ids of the task's prompts that are to be dropped, and what there is to say and to count."""
    config, data, found = configs[task], by_task[task], PreparedData()
    held_out: dict[str, Sequence[Question]] = {}
    for other, theirs in by_task.items():
        for name, questions in held_out_questions(configs[other], theirs).items():
            if theirs.evals[name] not in data.evals.values():
                held_out[set_name(other, name)] = questions
    questions = training_questions(config, data.train, f"{task}/across/")
    names, found.copies = choose_rows_to_drop(
        questions, held_out, config.data.drop_eval_overlap, dropped_before
    )
    # What the task dropped for a set of its own counts for these sets too.
    found.copies += find_copies(
        training_questions(config, data.overlapping, f"{task}/"), held_out, dropped=True
    )
    found.notes, found.warnings = describe_overlap(found.copies, held_out, "data.train", "prompt")
    if names and len(names) == len(data.train):
        raise UserError(ALL_OVERLAP)
    return {question.problem.id for question in questions if question.row in names}, found


def _owned(task: str, prompts: Sequence[Prompt]) -> list[Prompt]:
    """A question that two tasks hold is two problems, each with a posterior and seeds of its own."""

    def owned(prompt: Prompt) -> Prompt:
        if (problem := prompt.problem).task == task:  # as a stored one is
            return prompt
        name, source = problem_id(f"{task} {problem.id}"), set_name(task, problem.source)
        return replace(prompt, problem=replace(problem, id=name, source=source, task=task))

    return list(map(owned, prompts))
