"""Checking a config and its data without loading weights or writing a run folder."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from cero.allocation import Allocator
from cero.batch.reuse_control import NEW, OLD
from cero.config import Config
from cero.console import open_screen, printable
from cero.credentials.scrubbing import scrubbed
from cero.data import PreparedData, prepare_data
from cero.data.hub import HubUnreachableError
from cero.data.joining import joined
from cero.data.sft.example import SftData, marked
from cero.distributed.world import World, require_usable_gpus
from cero.models.adapter_folder import with_adapter_resolved
from cero.models.source import ModelSource, UnreachableModelError, open_model
from cero.runs.base_model import require_same_base
from cero.runs.checkpoints import Checkpoints
from cero.runs.folder import CHECKPOINTS, RunFolder
from cero.runs.identity import check_folder, saved_identity
from cero.runs.state import RunState
from cero.training.inputs import Inputs, engine_for, fit_to_reward, needed_context, show_findings
from cero.training.job import OpenTask, Tasks, about, open_tasks
from cero.training.preflight.capacity import describe_passes, require_disk, require_memory, warn_of_memory
from cero.training.preflight.memory import GIB, estimate_memory
from cero.training.preflight.stages import require_same_models, teacher_if_it_leads
from cero.training.preflight.user_code import introduce_tasks, offer_tools_as_begun
from cero.training.preparation import new_allocator, prepare_tasks, require_known_best
from cero.training.task import set_stage, tool_offer

ASSUMED_GPUS, ASSUMED_GIB = 4, 80.0


def print_dry_run(
    config: Config,
    gpus: int | None = None,
    gpu_gib: float | None = None,
    rewards: Mapping[str, Callable[..., Any]] | None = None,
    objects: Mapping[str, Any] | None = None,
) -> None:
    with open_screen(is_main=True):
        print(*map(scrubbed, dry_run(config, gpus, gpu_gib, rewards, objects)), sep="\n")


def dry_run(
    config: Config,
    gpus: int | None,
    gpu_gib: float | None = None,
    rewards: Mapping[str, Callable[..., Any]] | None = None,
    objects: Mapping[str, Any] | None = None,
) -> Iterator[str]:
    """The lines of the report. It raises whatever the real run would, here, before it loads weights."""
    config = with_adapter_resolved(config)
    folder, found = RunFolder.of(config.output_dir), torch.cuda.device_count()
    require_usable_gpus()
    check_folder(folder)
    # Without GPUs this may be a login node, so the job is as large as its own settings need.
    ranks = gpus or found or config.rollout.tensor_parallel
    with open_tasks(config, rewards, objects) as (config, tasks):
        offer_tools_as_begun(tasks, saved_identity(folder))
        try:
            prepared = prepare_tasks(config, World.alone(), tasks, folder, ranks)
        except (UnreachableModelError, HubUnreachableError):
            yield from _without_the_hub(config, tasks, gpus or found or ASSUMED_GPUS, gpu_gib)
            return
        introduce_tasks(tasks, saved_identity(folder), objects)
    inputs = prepared.inputs
    checkpoint = None
    if not prepared.finished:
        checkpoint = Checkpoints(folder / CHECKPOINTS, config.checkpoint.keep, World.alone()).newest_whole(
            set_aside=False
        )
        require_disk(config, inputs.source, folder, prepared.allocator.budget, prepared.sft_steps)
    state = RunState(prepared.allocator, len(inputs.data.train), config.trainer.batch_rollouts, config)
    if checkpoint:
        require_same_base(checkpoint, config, inputs.source)
        state.load_scalars(checkpoint)
    teacher = None if prepared.finished else teacher_if_it_leads(config, state, inputs.source, inputs.context)
    if checkpoint:
        require_same_models(config, state, teacher, folder)
    yield f"Model: {config.model.path}, sampled with {inputs.engine_name}"
    if prepared.demonstrations:
        yield from _imitation(prepared.demonstrations, prepared.sft_steps, inputs.source)
    if inputs.data.train:
        episodes = {name: _episode(task.inputs) for name, task in inputs.tasks.items()}
        yield from _work(config, inputs.data, prepared.allocator, inputs.source, episodes)
    if prepared.finished or checkpoint:
        yield f"The run in {folder.path} " + (
            f"would resume at {state.place}" if checkpoint else "is finished"
        )
    if found and not gpu_gib:
        require_memory(
            config, replace(inputs, context=prepared.longest), ranks, torch.device("cuda", 0), teacher
        )
    yield from _memory(
        config, inputs.source, gpus or found or ASSUMED_GPUS, gpu_gib, prepared.longest, teacher
    )


def _without_the_hub(config: Config, tasks: Tasks, gpus: int, gpu_gib: float | None) -> Iterator[str]:
    source, skipped = None, ["whether a run in output_dir can go on, and the free disk"]
    skipped += ["the demonstrations"] * bool(config.sft.data) + ["the teacher"] * bool(config.teacher.path)
    try:
        source = open_model(config.model)
    except UnreachableModelError as error:
        skipped.append(f"the model's architecture, context and memory estimate: {error}")
    require_known_best(config)
    engine = engine_for(config, source, gpus)
    by_task, context = {}, 0
    for name, task in tasks.items():
        with about(name):
            by_task[name] = _reachable_data(task, source)
            context = max(context, needed_context(task.config, source, by_task[name]) if source else 0)
    data = joined(by_task)
    yield f"Model: {config.model.path}, sampled with {engine}"
    if all(own.train for own in by_task.values()):
        yield from _work(config, data, new_allocator(config, data.train), source, {})
    else:
        skipped.append("prompts, budget and steps: the training data was not read")
    if source:
        longest = context if data.train else config.data.max_prompt_tokens + config.rollout.max_new_tokens
        yield from _memory(config, source, gpus, gpu_gib, longest)
    yield from (f"Skipped: {line}" for line in (*skipped, *data.skipped))


def _reachable_data(task: OpenTask, source: ModelSource | None) -> PreparedData:
    if source and task.environment:
        set_stage(task.config, source, task.environment)
    data = prepare_data(
        task.config,
        source and source.tokenizer,
        task.grader.usable_golds,
        eval_only=task.config.only_imitates,
        skip_unreachable=True,
        near_misses=task.grader.near_misses,
        offer=tool_offer(task.environment),
    )
    fit_to_reward(task.config, data, task.grader)
    show_findings(data)
    return data


def _work(
    config: Config,
    data: PreparedData,
    allocator: Allocator,
    source: ModelSource | None,
    episodes: Mapping[str, Sequence[str]],
) -> Iterator[str]:
    caveat = " or fewer" if config.allocator.name in ("dapo", "cero_printed") else ""
    yield f"Prompts: {len(data.train):,}"
    yield f"Budget: {allocator.budget:,} rollouts, spent by {config.allocator.name}"
    yield f"Expected steps: about {config.expected_steps(allocator.budget):,}{caveat}"
    if config.teacher.path:
        led = math.ceil(config.teacher.share * allocator.budget)
        yield f"Teacher: {config.teacher.path}, which leads for {led:,} rollouts"
    if config.reuse.auto:
        full, faded = (round(share * allocator.size) for share in (NEW, OLD))
        yield f"Reuse: in full for {full:,} rollouts, and faded out after {faded:,}"
    if source:
        yield describe_passes(source)
    for task, own in config.by_task().items():
        prompts = [prompt.token_ids for prompt in data.train if prompt.problem.task == task]
        if task:
            weight, rewards = config.tasks[task].weight, ", ".join(term.label for term in own.reward.terms)
            share = f", {weight / sum(config.task_weights or ()):.0%} of the budget" if weight else ""
            yield f"Task {task}: {len(prompts):,} prompts{share}, rewarded by {printable(rewards)}"
        if source:
            heading = f"The first prompt, as the model sees it ({len(prompts[0]):,} tokens):"
            yield from episodes.get(task) or [heading, *_quoted(source.tokenizer.decode(prompts[0]))]
    if source:
        ends = [*source.tokenizer.convert_ids_to_tokens(source.stop_ids), *config.rollout.stop]
        yield f"A response ends at: {', '.join(map(repr, ends))}"


def _imitation(demonstrations: SftData, steps: int, source: ModelSource) -> Iterator[str]:
    train = demonstrations.train
    tokens = sum(example.rollout.sampled_tokens for example in train)
    yield (
        f"Demonstrations: {len(train):,} with {tokens:,} trained tokens, in {steps:,} updates, "
        f"and {len(demonstrations.held_out):,} held out"
    )
    yield "The first, with the trained part between ⟦ and ⟧:"
    yield from _quoted(marked(train[0], source.tokenizer))


def _episode(inputs: Inputs) -> list[str]:
    if not (inputs.stage and inputs.first_episode):
        return []
    stage, (prompt, opened) = inputs.stage, inputs.first_episode
    if stage.config.agent:
        return [
            f"The agent's first call, as the model sees it ({len(opened.token_ids):,} tokens):",
            *_quoted(stage.transcript.spelled(opened.token_ids.tolist())),
        ]
    opening, names = (
        opened.token_ids.tolist() or prompt.token_ids,
        [s["name"] for s in stage.environment.schemas],
    )
    told = [stage.results([(name, "[its result]")]) for name in names[:1]]
    told += [[{"role": "user", "content": "[the next observation]"}]] * stage.environment.is_game
    parts = [opening, *(stage.transcript.between(-1, messages) for messages in told)]
    return [
        f"Episodes have up to {stage.config.max_turns} turns. Tools: {printable(', '.join(names)) or 'none'}",
        f"An episode, as the model sees it (it opens with {len(opening):,} tokens):",
        *_quoted("".join(f"{stage.transcript.spelled(part)}[the model's turn]" for part in parts)),
    ]


def _quoted(text: str) -> list[str]:
    return [f"  | {printable(line)}" for line in text.split("\n")]


def _memory(
    config: Config,
    source: ModelSource,
    gpus: int,
    size: float | None,
    context: int,
    teacher: ModelSource | None = None,
) -> Iterator[str]:
    checked = size is None and torch.cuda.is_available()  # as the real run checks it
    size = size or (torch.cuda.get_device_properties(0).total_memory / GIB if checked else ASSUMED_GIB)
    memory = estimate_memory(config, source.config, gpus, size, context, teacher and teacher.config)

    def total(parts: dict[str, float]) -> str:
        return " + ".join(f"{name} {gib:.1f}" for name, gib in parts.items())

    yield f"Estimated memory per GPU, on {gpus} of {size:.0f} GiB (set those with --nproc and --gpu-gib):"
    yield f"  always: {total(memory.resident)}"
    yield f"  update: {memory.update_peak:.1f} GiB, with {total(memory.update)}"
    if memory.generation:
        yield f"  generation: {memory.generation_peak:.1f} GiB, with {total(memory.generation)}"
        yield (
            f"  vLLM's share: weights {memory.sampler_weights:.1f} + activation reserve {memory.sampler_reserve:.1f} + "
            f"a KV cache for {memory.kv_cache_tokens // context:,} full sequences of {context:,} tokens"
        )
    if not checked:
        warn_of_memory(memory, size, context)
