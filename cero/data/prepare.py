"""Everything between a config and the prompts of a run."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from cero.builtin_tasks.arithmetic import arithmetic_split
from cero.builtin_tasks.catalogue import TASKS
from cero.builtin_tasks.digits import LARGEST, largest_problems
from cero.builtin_tasks.shapes import SHAPES, shape_problems
from cero.chat.message import Message
from cero.chat.renderer import Renderer
from cero.config import Config
from cero.config.data import SEEDS, DataConfig, SourceOptions
from cero.data import losses
from cero.data.bare_rows import bare_problems, labelled
from cero.data.distinct import columns_key, with_own_id
from cero.data.hub import HubUnreachableError
from cero.data.instructing import add_instructions
from cero.data.overlap import (
    Copy,
    HeldOut,
    Question,
    choose_rows_to_drop,
    describe_overlap,
    find_copies,
    questions_of,
)
from cero.data.problems import Entry, NearMisses, UsableGolds, counted, load_problems
from cero.data.rules import NEW_RUN, ReadingRules, refuse
from cero.data.sources import ARITHMETIC, Source, eval_sources, refuse_options, train_sources
from cero.data.task_rows import NoRowsError, RowFilter
from cero.data.templating import base_model_warnings, make_prompts, template_faults, template_warnings
from cero.errors import UserError
from cero.images.store import images
from cero.records import Problem, Prompt

TOKENIZER_BATCH = 512
ALL_OVERLAP = (
    "every training prompt is in an evaluation set. Change data.train or eval.sets, or set "
    "data.drop_eval_overlap=false to be evaluated on what is trained on."
)


@dataclass(slots=True)
class PreparedData:
    train: list[Prompt] = field(default_factory=list)
    evals: dict[str, list[Prompt]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what was read, and what was dropped and why
    warnings: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # checks that could not be made
    copies: list[Copy] = field(default_factory=list)  # of evaluation problems, among the training rows
    overlapping: list[Prompt] = field(default_factory=list)  # that were dropped as such, without tokens


def prepare_data(
    config: Config,
    renderer: Renderer | None,
    usable_golds: UsableGolds,
    *,
    eval_only: bool = False,
    skip_unreachable: bool = False,
    near_misses: NearMisses | None = None,
    rules: ReadingRules = NEW_RUN,
    task: str = "",
    row_filter: RowFilter | None = None,
) -> PreparedData:
    """For one task. Without a renderer, every prompt's `token_ids` is empty and none is dropped for its length."""
    data, for_episodes = PreparedData(), config.environment.is_on
    if renderer:
        data.notes.append(f"prompts use {'the chat template' if renderer.is_chat else 'plain text'}")
        data.warnings += base_model_warnings(renderer)
    else:
        data.skipped.append("the chat template and prompt lengths were not checked: there is no tokenizer")

    def read(label: str, source: Source) -> list[Entry]:
        source = replace(source, row_filter=row_filter, is_lenient=rules.is_lenient and source.held_out)
        try:
            entries = read_entries(label, source, config, usable_golds, data, near_misses)
        except NoRowsError:
            if not source.held_out and isinstance(config.data.train, str):
                raise
            data.warnings.append(f"{label} is left out, since it has no row for this task.")
            return []
        except HubUnreachableError as error:
            if not skip_unreachable:
                raise HubUnreachableError(f"{label}: {error}") from error
            data.skipped.append(f"{label} was not read or checked for overlap: {error}")
            return []
        instructed = add_instructions(
            entries, config, training=not source.held_out, is_lenient=source.is_lenient
        )
        entries, faults, warnings = instructed.entries, instructed.faults, instructed.warnings
        data.notes += [f"{label}: {line}" for line in instructed.notes]
        if renderer:
            faults += template_faults(entries, renderer, for_episodes)
        data.warnings += refuse(label, faults, source.is_lenient)
        if renderer:
            warnings += template_warnings(entries, renderer)
        data.warnings += [f"{label}: {line}" for line in warnings]
        return list(map(labelled, entries))

    # The small sets come first, so that a mistake in one shows before a long read.
    for name, source in eval_sources(config.eval.sets).items():
        if entries := read(f"eval set {name}", source):
            data.evals[name] = make_prompts(entries, renderer, for_episodes)
    sources = {} if eval_only else train_sources(config.data)
    by_source = {name: read(f"data.train {name}".strip(), source) for name, source in sources.items()}
    if entries := merged_sources(by_source, config.data, data):
        entries = _without_overlap(entries, config, task, rules, data)
        too_long = _select_training(entries, renderer, config, data)
        _require_few_too_long(too_long, sources, config.data, data)
        if not (config.data.drop_eval_overlap and rules.dropped_prompts is None):
            report_kept_overlap(config, task, data)
    return data


def merged_sources(
    by_source: Mapping[str, list[Entry]], config: DataConfig, data: PreparedData
) -> list[Entry]:
    if isinstance(config.train, str):
        return by_source.get("", [])
    merged: dict[str, tuple[float, Entry]] = {}
    for name, entries in by_source.items():
        new = []
        for entry in entries:
            earlier = merged.get(entry.problem.id)
            if earlier and len({(columns_key(e.problem), e.context) for e in (earlier[1], entry)}) > 1:
                entry = replace(entry, problem=with_own_id(entry.problem, entry.context))
            if entry.problem.id not in merged:
                new.append(entry)
        if len(new) < len(entries):
            data.warnings.append(
                f"data.train {name}: left out {len(entries) - len(new):,} that an earlier source has."
            )
        for place, entry in enumerate(new):
            merged[entry.problem.id] = (
                place / len(new),
                replace(entry, problem=replace(entry.problem, source=name)),
            )
    # Interleaved, so that data.max_prompts keeps each source's share.
    return [entry for _, entry in sorted(merged.values(), key=lambda pair: pair[0])]


def read_entries(
    label: str,
    source: Source,
    config: Config,
    usable: UsableGolds,
    data: PreparedData,
    near_misses: NearMisses | None = None,
) -> list[Entry]:
    if source.is_built_in and source.row_filter:
        raise NoRowsError(
            f"{source.location} has no column named {source.row_filter.column}. Set data.train to rows that do."
        )
    if built_in := source.is_built_in:
        refuse_options(source, [*SourceOptions.model_fields, "pass_rate_column"], "the built-in task")
    if source.location == SEEDS and not config.environment.opens_episodes:
        raise UserError(f"{SEEDS} has no prompts, so it needs an environment. Set environment.factory.")
    if (
        config.environment.opens_episodes
        and (source.location == SEEDS or not built_in)
        and (bare := bare_problems(source))
    ):
        golds = [entry.problem.gold for entry in bare.entries]
        needs_golds = config.reward.uses_math and (any(golds) or not config.agent_may_give_the_reward)
        if needs_golds and not (all(golds) and all(usable(golds))):
            raise UserError(
                f"{label}: the math reward needs a gold that it can read in every row. Give another reward."
            )
        data.notes.append(
            f"{label}: {counted(bare.rows, 'row')} without a prompt, which the environment writes"
        )
        return bare.entries
    if built_in:
        problems, name = _built_in(source, config), source.location.removeprefix("builtin:")
        data.notes.append(f"{label}: {len(problems):,} problems of the built-in {name} task")
        return [Entry(problem, (Message("user", problem.text),), n) for n, problem in enumerate(problems, 1)]
    found = load_problems(
        source,
        usable,
        for_math=config.reward.uses_math,
        keep_rows=config.reward.uses_own or config.environment.reads_rows,
        near_misses=near_misses,
        keep_copies=config.environment_poses_problems,
        keep_system=config.data.system_prompt is None,
        gold_optional=config.agent_may_give_the_reward or (config.distils_throughout and not source.held_out),
    )
    data.warnings += refuse(label, found.faults, source.is_lenient)
    data.notes.append(f"{label}: {found.summary()}")
    # A loss from an evaluation set changes what its score means.
    (data.warnings if source.held_out else data.notes).extend(
        f"{label}: {line}" for line in found.drop_lines()
    )
    data.warnings += [f"{label}: {line}" for line in found.warnings()]
    return found.entries


def _built_in(source: Source, config: Config) -> list[Problem]:
    if source.location == ARITHMETIC:
        return arithmetic_split(config.data.arithmetic)[source.held_out]
    if source.location == LARGEST:
        return largest_problems(held_out=source.held_out)
    if source.location == SHAPES:
        if images().refusal:
            raise UserError(f"{SHAPES}: {images().refusal}.")
        return shape_problems(held_out=source.held_out)
    if source.location not in TASKS:
        raise UserError(
            f"there is no task {source.location}. Choose from: {', '.join([ARITHMETIC, LARGEST, SHAPES, *TASKS])}."
        )
    if config.reward.uses_math:
        name = source.location.removeprefix("builtin:")
        raise UserError(
            f"{source.location} has no golds for the math reward. Start from {name}.yaml, which has its own."
        )
    return TASKS[source.location].problems(held_out=source.held_out)


def held_out_questions(config: Config, data: PreparedData) -> HeldOut:
    """For one task."""
    return {
        name: questions_of(prompts, config.environment_poses_problems) for name, prompts in data.evals.items()
    }


def training_questions(config: Config, prompts: Sequence[Prompt], prefix: str) -> list[Question]:
    """For one task. The `prefix` is a part of the rows' names."""
    return questions_of(prompts, config.environment_poses_problems, prefix)


def report_kept_overlap(config: Config, task: str, data: PreparedData) -> None:
    held_out = held_out_questions(config, data)
    if not held_out:
        return
    copies = find_copies(training_questions(config, data.train, f"{task}/"), held_out, dropped=False)
    data.copies += copies
    data.warnings += describe_overlap(copies, held_out, "data.train", "prompt")[1]


def _without_overlap(
    entries: list[Entry], config: Config, task: str, rules: ReadingRules, data: PreparedData
) -> list[Entry]:
    if not (config.data.drop_eval_overlap and (data.evals or rules.dropped_prompts)):
        return entries
    prompts, held_out = make_prompts(entries, None, for_episodes=False), held_out_questions(config, data)
    questions = training_questions(config, prompts, f"{task}/")
    dropped, copies = choose_rows_to_drop(questions, held_out, True, rules.dropped_prompts)
    data.copies += [copy for copy in copies if copy.dropped]
    data.notes += describe_overlap(copies, held_out, "data.train", "prompt")[0]
    kept = []
    for entry, prompt, question in zip(entries, prompts, questions, strict=True):
        if question.row in dropped:
            data.overlapping.append(prompt)
        else:
            kept.append(entry)
    if not kept:
        raise UserError(ALL_OVERLAP)
    return kept


def _select_training(
    entries: list[Entry], renderer: Renderer | None, whole: Config, data: PreparedData
) -> Counter[str]:
    """Returns how many of each source were too long."""
    config, too_long = whole.data, Counter[str]()
    for start in range(0, len(entries), TOKENIZER_BATCH):
        fitting = []
        for entry in entries[start : start + TOKENIZER_BATCH]:
            if renderer and renderer.surely_exceeds(entry.with_prefill, config.max_prompt_tokens):
                too_long[entry.problem.source] += 1
            else:
                fitting.append(entry)
        for prompt in make_prompts(fitting, renderer, whole.environment.is_on):
            if len(data.train) == config.max_prompts:
                break
            if len(prompt.token_ids) > config.max_prompt_tokens:
                too_long[prompt.problem.source] += 1
            else:
                data.train.append(prompt)
        if len(data.train) == config.max_prompts:
            break
    if too_long:
        data.notes.append(
            f"data.train: dropped {too_long.total():,} over data.max_prompt_tokens={config.max_prompt_tokens}"
        )
    if unused := len(entries) - too_long.total() - len(data.train):
        data.notes.append(f"data.train: left out {unused:,} beyond data.max_prompts={config.max_prompts}")
    if not data.train:
        raise UserError(
            f"every training prompt is over data.max_prompt_tokens={config.max_prompt_tokens}. Raise it."
        )
    data.notes.append(f"data.train: {counted(len(data.train), 'prompt')} to train on")
    return too_long


def _require_few_too_long(
    too_long: Counter[str],
    sources: Mapping[str, Source],
    config: DataConfig,
    data: PreparedData,
) -> None:
    kept = Counter(prompt.problem.source for prompt in data.train)
    for name, lost in too_long.items():
        total = lost + kept[name]
        if losses.is_too_large(lost, total, sources[name].options.max_dropped):
            fault = (
                f"{lost:,} of {total:,} prompts are over data.max_prompt_tokens={config.max_prompt_tokens}. "
                f"Raise it to keep them. {losses.how_to_accept(lost, total)}"
            )
            refuse(f"data.train {name}".strip(), [fault])
