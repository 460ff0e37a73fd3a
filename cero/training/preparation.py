"""Everything that can refuse a run, before any weights load. The dry run goes through the same."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from cero.allocation import Allocator, create_allocator
from cero.allocation.baselines import Idle
from cero.batch.sft import SftSchedule
from cero.chat.renderer import Renderer
from cero.config import Config
from cero.config.loading import with_values
from cero.data.joining import all_held_out, set_name, task_numbers
from cero.data.overlap import describe_overlap, find_copies
from cero.data.sft.example import SftData
from cero.data.sft.reading import read_sft_data
from cero.data.sources import eval_sources
from cero.distributed.world import World
from cero.errors import UserError
from cero.learner.lora import target_layers
from cero.learner.sequence_parallel import require_splittable
from cero.models.adapter_folder import with_adapter_resolved
from cero.models.source import ModelSource
from cero.records import Prompt
from cero.runs import folder as files
from cero.runs.all_dashboards import require_dashboard_packages
from cero.runs.checkpoints import list_checkpoints
from cero.runs.folder import RunFolder
from cero.runs.folder_guard import missing_checkpoints_error
from cero.runs.identity import describe_run, reconcile
from cero.runs.migration.identity import with_begun_defaults, with_todays_digests
from cero.runs.migration.prompts import earlier_prompts
from cero.runs.overlap_record import overlap_record, rules_of_run
from cero.runs.stored_inputs import restore_tools, store_tools
from cero.runs.stored_prompts import store_prompts, stored_prompts
from cero.runs.stored_sft import sft_label, store_sft, stored_sft
from cero.task import Tasks, about, configs_of
from cero.training.preflight.stages import require_teachable_tokens
from cero.training.setup import Setup, set_up, show_findings, with_images_settled

READ_ANEW = "This run began with other prompts or settings, so the training data was read anew."
Identity = dict[str, Any]
logger = logging.getLogger("cero")


@dataclass(frozen=True)
class Prepared:
    setup: Setup
    allocator: Allocator
    identity: Identity
    finished: dict[str, Any] | None  # the summary, if there is nothing left to do
    sft: SftData | None = None

    @property
    def sft_steps(self) -> int:
        return SftSchedule(self.sft.train, self.setup.config).steps if self.sft else 0

    @property
    def longest(self) -> int:
        """The most tokens in a sequence that the learner may meet."""
        examples = [*self.sft.train, *self.sft.held_out] if self.sft else []
        return max([self.setup.context, *(example.length for example in examples)])

    def store_inputs(self, folder: RunFolder) -> None:
        """Writes what the folder lacks of the run's own copies."""
        config, tasks = self.setup.config, self.setup.tasks
        store_tools(folder, tasks)
        store_prompts(config, tasks, folder, self.setup.data.train)
        if self.sft:
            label = sft_label(config, partial(_sft_settings, self.setup), self.sft.digest)
            store_sft(folder, label, self.sft)


def as_begun(config: Config, before: Identity | None) -> Config:
    """The config by which to open a run. `before` is its identity, if it has begun."""
    config = with_begun_defaults(with_adapter_resolved(config), before)
    if before and config.model.images is None:
        config = with_values(config, {"model": {"images": before["config"]["model"]["images"]}})
    if before is None or not before["facts"]["prompts"]:
        return config
    began = before["config"]["data"]
    kept = {"date": config.data.date or began["date"], "drop_eval_overlap": began["drop_eval_overlap"]}
    if kept["drop_eval_overlap"] != config.data.drop_eval_overlap:
        logger.info(
            "This run keeps its prompts, so data.drop_eval_overlap stays as it began. Set another output_dir to "
            "change it."
        )
    return with_values(config, {"data": kept})


def prepare(
    config: Config,
    source: ModelSource,
    tasks: Tasks,
    world: World,
    before: Identity | None,
    ranks: int | None = None,
) -> Prepared:
    """`ranks` is the size of the job, if that is not the size of `world`, as in a dry run."""
    folder, ranks, rules = RunFolder.of(config.output_dir), ranks or world.size, rules_of_run(before)
    config = config if config.tasks else tasks[""].config
    require_data(config, tasks)
    if before is None:
        _require_prompts_for_the_teacher(config)
    require_known_best(config, tasks)
    require_dashboard_packages(config)
    if before:
        restore_tools(folder, tasks)
    begun, were_migrated = world.on_main(lambda: _begun_prompts(config, tasks, folder, before))
    has_had_prompts = bool(before and before["facts"]["prompts"])
    try:
        setup = set_up(config, source, tasks, world, ranks=ranks, begun=begun, rules=rules)
    except UserError as error:
        if has_had_prompts and not begun:
            error.args = (f"{error}\n{READ_ANEW}",)
        raise
    prompts = setup.data.train
    # A checkpoint holds what the warm start gave, and its source may be gone by now.
    resuming = has_had_prompts and world.on_main(lambda: bool(list_checkpoints(folder / files.CHECKPOINTS)))
    allocator = new_allocator(config, tasks, prompts, warm=not resuming) if prompts else Idle()
    sft = world.on_main(lambda: _sft_data(setup, folder, before)) if config.sft.data else None
    setup = with_images_settled(setup, world, ranks)
    config, source = setup.config, setup.source
    require_splittable(config, source, ranks)
    if config.lora.rank:
        target_layers(source.outline(), config)
    world.on_main(lambda: require_teachable_tokens(config, source, sft, folder))
    dtype = str(source.dtype).removeprefix("torch.")
    describe = partial(
        describe_run, config, prompts, allocator.budget, ranks, dtype, sft.digest if sft else ""
    )
    identity = world.on_main(describe)
    if before:
        accepted = world.on_main(lambda: with_todays_digests(before, identity["facts"], were_migrated))
        identity = world.on_main(partial(reconcile, folder, accepted, identity))
    copies = setup.data.copies + (sft.copies if sft else [])
    identity |= overlap_record(before, copies, all_held_out(configs_of(tasks), setup.data.evals))
    finished = world.on_main(lambda: _finished(config, folder, allocator.budget))
    return Prepared(setup, allocator, identity, finished, sft)


def new_allocator(config: Config, tasks: Tasks, prompts: Sequence[Prompt], *, warm: bool = True) -> Allocator:
    has_rates = warm and any(task.config.data.pass_rate_column for task in tasks.values())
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


def require_data(config: Config, tasks: Tasks) -> None:
    """A task never falls back on the built-in sums, as a run without tasks does."""
    for name, own in configs_of(tasks).items():
        has_data = "train" in own.data.model_fields_set or own.environment.factory
        if name and not has_data and not config.is_sft_only:
            raise UserError(
                f"the task {name} has no data. Set tasks.{name}.data.train, or in Python its `data`."
            )
    top = config.model_dump(exclude_defaults=True)
    unused = [key for key in config.unused_by_tasks if top.get(key.split(".")[0], {}).get(key.split(".")[1])]
    if unused:
        logger.info(f"These top-level keys are not used, since each task sets its own: {', '.join(unused)}.")


def _require_prompts_for_the_teacher(config: Config) -> None:
    if config.teacher.path and config.is_sft_only and "max_steps" not in config.trainer.model_fields_set:
        raise UserError("the teacher has no prompts to teach on. Set data.train, or remove teacher.path.")


def require_known_best(config: Config, tasks: Tasks) -> None:
    names = []
    for task, own in configs_of(tasks).items():
        with about(task):
            sets = [set_name(task, name) for name in eval_sources(own.eval.sets)]
        names += [task, *sets] if task and sets else sets
    name = config.checkpoint.keep_best
    if name and not (names and name in (*names, "average")):
        raise UserError(
            f"checkpoint.keep_best is {name!r}. Name `average` or one of eval.sets, which has {names}."
        )


def _begun_prompts(
    config: Config, tasks: Tasks, folder: RunFolder, before: Mapping[str, Any] | None
) -> tuple[list[Prompt], bool]:
    """None if the data is to be read. With whether they came through the migration."""
    if before is None or not before["facts"]["prompts"]:
        return [], False
    stored = stored_prompts(config, tasks, folder, before["facts"]["data_digest"])
    prompts = stored or earlier_prompts(config, tasks, folder, before)
    if prompts:
        logger.info(f"The run goes on with the {len(prompts):,} prompts that it began with.")
    return prompts, bool(prompts and not stored)


def _sft_settings(setup: Setup, name: str) -> tuple[Config, Renderer]:
    """A source with a task's name gets that task's prompts and tools."""
    task = setup.tasks.get(name) or setup.tasks.get("")
    if task:
        return task.config, task.renderer
    return setup.config, Renderer(setup.source, setup.config.data, setup.config.environment.calls)


def _sft_data(setup: Setup, folder: RunFolder, before: Identity | None) -> SftData:
    config, settings_for = setup.config, partial(_sft_settings, setup)
    evaluated = all_held_out(configs_of(setup.tasks), setup.data.evals)
    digest = before["facts"].get("sft_digest") if before else None
    data = stored_sft(folder, sft_label(config, settings_for, digest)) if digest else None
    if data:
        data.notes.append(f"The run goes on with the {len(data.train):,} SFT examples that it began with.")
        data.copies = find_copies(data.questions, evaluated, dropped=False)
        data.warnings = describe_overlap(data.copies, evaluated, "sft.data", "example")[1]
    else:
        data = read_sft_data(config, settings_for, evaluated, rules_of_run(before))
    show_findings(data)
    return data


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
