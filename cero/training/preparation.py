"""Everything that can refuse a run, before any weights load. The dry run goes through the same."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cero.allocation import Allocator, create_allocator
from cero.allocation.baselines import Idle
from cero.batch.sft import SftSchedule
from cero.compat.begun_rule import with_begun_rule
from cero.compat.released_reading import (
    EARLIER_RULES,
    begun_settings,
    parts_read_as_released,
    with_begun_settings,
)
from cero.config import Config
from cero.data.joining import all_held_out, set_name, task_numbers
from cero.data.rules import RunRules
from cero.data.sft.example import SftData
from cero.data.sft.reading import read_sft_data
from cero.data.sources import eval_sources
from cero.distributed.world import World
from cero.envs.environment import Environment
from cero.errors import UserError
from cero.learner.lora import target_layers
from cero.records import Prompt
from cero.reward import Grader
from cero.runs import folder as files
from cero.runs.all_dashboards import require_dashboard_packages
from cero.runs.base_model import with_own_copy, with_packed_smollm2
from cero.runs.checkpoints import list_checkpoints
from cero.runs.folder import RunFolder
from cero.runs.folder_guard import missing_checkpoints_error
from cero.runs.identity import describe_run, reconcile, saved_identity
from cero.runs.overlap_record import overlap_record, rules_of_run
from cero.runs.stored_prompts import begun_prompts
from cero.training.inputs import Inputs, show_findings
from cero.training.job import OpenTask, Tasks, about, read_tasks, tool_offers
from cero.training.preflight.stages import require_teachable_tokens


@dataclass(frozen=True)
class Prepared:
    inputs: Inputs
    allocator: Allocator
    identity: dict[str, Any]
    finished: dict[str, Any] | None  # the summary, if there is nothing left to do
    demonstrations: SftData | None = None
    sft_steps: int = 0

    @property
    def longest(self) -> int:
        """The most tokens in a sequence that the learner may meet."""
        examples = [*self.demonstrations.train, *self.demonstrations.held_out] if self.demonstrations else []
        return max([self.inputs.context, *(len(e.prompt_ids) + len(e.rollout.token_ids) for e in examples)])


def prepare(
    config: Config,
    world: World,
    grader: Grader,
    folder: RunFolder,
    ranks: int,
    environment: Environment | None = None,
) -> Prepared:
    return prepare_tasks(config, world, {"": OpenTask(config, grader, environment)}, folder, ranks)


def prepare_tasks(config: Config, world: World, tasks: Tasks, folder: RunFolder, ranks: int) -> Prepared:
    """`ranks` is the size of the job, which in a dry run is not that of `world`."""
    require_data(config)
    require_known_best(config)
    require_dashboard_packages(config)
    config = world.on_main(lambda: with_packed_smollm2(config, saved_identity(folder)))
    config = world.on_main(lambda: with_begun_rule(config, saved_identity(folder)))
    before = world.on_main(lambda: saved_identity(folder))
    _say_what_stays(config, before)
    config, rules = with_begun_settings(config, before), rules_of_run(before)
    opened_by = world.on_main(lambda: with_own_copy(config, saved_identity(folder)))
    begun = world.on_main(
        lambda: begun_prompts(opened_by, folder, saved_identity(folder), tool_offers(tasks))
    )
    config = begun.dated(config)
    inputs = read_tasks(begun.dated(opened_by), world, tasks, ranks=ranks, begun=begun.prompts, rules=rules)
    if config.lora.rank:
        target_layers(inputs.source.outline(), config.lora)
    prompts, dtype = inputs.data.train, str(inputs.source.dtype).removeprefix("torch.")
    # A checkpoint holds what the warm start gave, and its source may be gone by now.
    resuming = world.on_main(lambda: _has_had_prompts(folder))
    allocator = new_allocator(config, prompts, warm=not resuming) if prompts else Idle()
    demonstrations = world.on_main(lambda: _demonstrations(config, inputs, rules))
    world.on_main(lambda: require_teachable_tokens(config, inputs.source, demonstrations, folder))
    sft_digest = demonstrations.digest if demonstrations else ""
    identity = world.on_main(
        lambda: reconcile(folder, describe_run(config, prompts, allocator.budget, ranks, dtype, sft_digest))
    )
    copies = inputs.data.copies + (demonstrations.copies if demonstrations else [])
    identity |= overlap_record(before, copies, all_held_out(config, inputs.data.evals))
    identity[EARLIER_RULES] = parts_read_as_released(before)
    finished = world.on_main(lambda: _finished(config, folder, allocator.budget))
    sft_steps = SftSchedule(demonstrations.train, config).steps if demonstrations else 0
    return Prepared(inputs, allocator, identity, finished, demonstrations, sft_steps)


def new_allocator(config: Config, prompts: Sequence[Prompt], *, warm: bool = True) -> Allocator:
    has_rates = warm and any(own.data.pass_rate_column for own in config.by_task().values())
    rates = [prompt.problem.pass_rate for prompt in prompts] if has_rates else None
    settings = config.allocator.revealed()
    return create_allocator(
        settings if warm else settings.model_copy(update={"warm_start": None}),
        [prompt.problem.id for prompt in prompts],
        seed=config.seed,
        batch_rollouts=config.trainer.batch_rollouts,
        pass_rates=rates,
        tasks=task_numbers(config, prompts),
        weights=config.task_weights,
    )


def require_data(config: Config) -> None:
    """A task never falls back on the built-in sums, as a run without tasks does."""
    for name, own in config.by_task().items():
        has_data = "train" in own.data.model_fields_set or own.environment.factory
        if name and not has_data and not config.only_imitates:
            raise UserError(
                f"the task {name} has no data. Set tasks.{name}.data.train, or in Python its `data`."
            )
    top = config.model_dump(exclude_defaults=True)
    if unused := [
        key for key in config.unused_by_tasks if top.get(key.split(".")[0], {}).get(key.split(".")[1])
    ]:
        logging.getLogger("cero").info(
            f"Each task has its own, so the top level's are not used: {', '.join(unused)}."
        )


def require_known_best(config: Config) -> None:
    names = []
    for task, own in config.by_task().items():
        with about(task):
            sets = [set_name(task, name) for name in eval_sources(own.eval.sets)]
        names += [task, *sets] if task and sets else sets
    if (name := config.checkpoint.keep_best) and not (names and name in (*names, "average")):
        raise UserError(
            f"checkpoint.keep_best is {name!r}. Name `average` or one of eval.sets, which has {names}."
        )


def _say_what_stays(config: Config, before: dict[str, Any] | None) -> None:
    for key, value in begun_settings(before).items():
        if getattr(config.data, key) != value:
            logging.getLogger("cero").info(
                f"This run keeps its prompts, so data.{key} stays as it began. Set another output_dir to change it."
            )


def _has_had_prompts(folder: RunFolder) -> bool:
    before = saved_identity(folder)
    return bool(before and before["facts"]["prompts"] and list_checkpoints(folder / files.CHECKPOINTS))


def _demonstrations(config: Config, inputs: Inputs, rules: RunRules) -> SftData | None:
    if not config.sft.data:
        return None
    tasks = {name: (task.config, task.inputs.stage) for name, task in inputs.tasks.items()}
    _, stage = tasks.get("", (config, None))
    found = read_sft_data(config, inputs.source, stage, inputs.data.evals, tasks, rules)
    show_findings(found)
    return found


def _finished(config: Config, folder: RunFolder, budget: int) -> dict[str, Any] | None:
    summary, limit = folder.read_json(files.SUMMARY), config.trainer.max_steps
    if summary is None:
        return None
    has_more = summary["stopped_by"] == "max_steps" or budget > summary["budget"]
    if not has_more or (limit is not None and limit <= summary["steps"]):
        return summary
    if not list_checkpoints(folder / files.CHECKPOINTS):
        raise missing_checkpoints_error(folder)
    return None
