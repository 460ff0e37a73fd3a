"""Everything between a config and the prompts of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from cero.builtin_tasks.arithmetic import arithmetic_split
from cero.builtin_tasks.catalogue import TASKS
from cero.config import Config
from cero.config.data import SEEDS, DataConfig, SourceOptions
from cero.data.bare_rows import bare_problems, labelled
from cero.data.distinct import columns_key, with_own_id
from cero.data.doubts import NOTABLE_LOSS
from cero.data.hub import HubUnreachableError
from cero.data.overlap import find_overlap
from cero.data.problems import Entry, NearMisses, UsableGolds, counted, load_problems
from cero.data.schemas import Message
from cero.data.sources import ARITHMETIC, Source, eval_sources, refuse_options, train_sources
from cero.data.task_rows import NoRowsError
from cero.data.templating import Templater
from cero.data.wording import word_prompts
from cero.errors import UserError
from cero.records import Problem, Prompt, ToolOffer

TOKENIZER_BATCH = 512
MOST_CHARACTERS_A_TOKEN = 256


@dataclass(slots=True)
class PreparedData:
    train: list[Prompt] = field(default_factory=list)
    evals: dict[str, list[Prompt]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what was read, and what was dropped and why
    warnings: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # checks that could not be made


def prepare_data(
    config: Config,
    tokenizer: Any | None,
    usable_golds: UsableGolds,
    *,
    eval_only: bool = False,
    skip_unreachable: bool = False,
    near_misses: NearMisses | None = None,
    offer: ToolOffer | None = None,
) -> PreparedData:
    """Without a tokenizer, every prompt's `token_ids` is empty and none is dropped for its length."""
    data = PreparedData()
    templater = None if tokenizer is None else Templater(tokenizer, config.data, offer=offer)
    if templater:
        data.notes.append(f"prompts use {'the chat template' if templater.chat else 'plain text'}")
        data.warnings += templater.base_model_warnings()
    else:
        data.skipped.append("the chat template and prompt lengths were not checked: there is no tokenizer")

    def read(label: str, source: Source) -> list[Entry]:
        try:
            source = replace(source, role=config.role)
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
        worded = word_prompts(entries, config, training=not source.held_out)
        data.notes += [f"{label}: {line}" for line in worded.notes]
        warnings = worded.warnings + (templater.check(worded.entries) if templater else [])
        data.warnings += [f"{label}: {line}" for line in warnings]
        return list(map(labelled, worded.entries))

    # The small sets come first, so that a mistake in one shows before a long read.
    for name, source in eval_sources(config.eval.sets).items():
        if entries := read(f"eval set {name}", source):
            data.evals[name] = _prompts(entries, templater)
    sources = {} if eval_only else train_sources(config.data)
    by_source = {name: read(f"data.train {name}".strip(), source) for name, source in sources.items()}
    if entries := merged_sources(by_source, config.data, data):
        _select_training(entries, templater, config.data, data)
    if data.train and not (config.data.drop_eval_overlap or config.environment_poses_problems):
        _, lines = overlap(data.train, data.evals)
        data.warnings += [
            f"data.train has {line}. Set data.drop_eval_overlap=true to drop them." for line in lines
        ]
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
    if source.is_built_in and (column := config.role.column):
        raise NoRowsError(f"{source.location} has no column named {column}. Set data.train to rows that do.")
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
        gold_optional=config.agent_may_give_the_reward
        or (config.teacher_leads_throughout and not source.held_out),
    )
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
    if source.location not in TASKS:
        raise UserError(
            f"there is no task {source.location}. Choose from: {', '.join([ARITHMETIC, *TASKS])}."
        )
    if config.reward.uses_math:
        name = source.location.removeprefix("builtin:")
        raise UserError(
            f"{source.location} has no golds for the math reward. Start from {name}.yaml, which has its own."
        )
    return TASKS[source.location].problems(held_out=source.held_out)


def _prompts(entries: Sequence[Entry], templater: Templater | None) -> list[Prompt]:
    return (
        templater.prompts(entries)
        if templater and entries
        else [Prompt(entry.problem, []) for entry in entries]
    )


def _select_training(
    entries: list[Entry], templater: Templater | None, config: DataConfig, data: PreparedData
) -> None:
    if config.drop_eval_overlap:
        shared, lines = overlap(_prompts(entries, None), data.evals)
        entries = [entry for index, entry in enumerate(entries) if index not in shared]
        data.notes += [f"data.train: dropped {line}" for line in lines]

    # No token is this long, and tokenising a huge text takes gigabytes.
    most_characters = config.max_prompt_tokens * MOST_CHARACTERS_A_TOKEN
    too_long = 0
    for start in range(0, len(entries), TOKENIZER_BATCH):
        batch = entries[start : start + TOKENIZER_BATCH]
        fitting = [entry for entry in batch if len(entry.problem.text) <= most_characters]
        too_long += len(batch) - len(fitting)
        for prompt in _prompts(fitting, templater):
            if len(data.train) == config.max_prompts:
                break
            if len(prompt.token_ids) > config.max_prompt_tokens:
                too_long += 1
            else:
                data.train.append(prompt)
        if len(data.train) == config.max_prompts:
            break
    if too_long:
        line = f"data.train: dropped {too_long:,} over data.max_prompt_tokens={config.max_prompt_tokens}"
        data.notes.append(line)
        if (share := too_long / (too_long + len(data.train))) > NOTABLE_LOSS:
            data.warnings.append(f"{line}, which is {share:.0%} of the prompts. Raise it to keep them.")
    if unused := len(entries) - too_long - len(data.train):
        data.notes.append(f"data.train: left out {unused:,} beyond data.max_prompts={config.max_prompts}")
    if not entries:
        raise UserError("every training prompt is in an evaluation set. Change data.train or eval.sets.")
    if not data.train:
        raise UserError(
            f"every training prompt is over data.max_prompt_tokens={config.max_prompt_tokens}. Raise it."
        )
    data.notes.append(f"data.train: {counted(len(data.train), 'prompt')} to train on")


def overlap(train: Sequence[Prompt], evals: dict[str, list[Prompt]]) -> tuple[set[int], list[str]]:
    """The indices of the training prompts that are in an evaluation set, and a line for each such set."""
    owners = [name for name, prompts in evals.items() for _ in prompts]
    held_out = [prompt.problem for prompts in evals.values() for prompt in prompts]
    pairs = find_overlap([prompt.problem for prompt in train], held_out) if held_out else []
    lines = []
    for name, prompts in evals.items():
        if own := [(trained, tested) for trained, tested in pairs if owners[tested] == name]:
            copies, problems = (len(set(side)) for side in zip(*own, strict=True))
            share = f"{problems:,} of the {len(prompts):,} problems of {name}"
            lines.append(f"{counted(copies, 'prompt')} matching {share}")
    return {trained for trained, _ in pairs}, lines
