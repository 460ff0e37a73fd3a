"""Checking a config and its data without loading weights or writing a run folder."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from cero.allocation import Allocator
from cero.batch.reuse_control import NEW, OLD
from cero.chat.message import Message
from cero.chat.renderer import Renderer
from cero.config import Config
from cero.console import open_screen, printable
from cero.credentials.scrubbing import scrubbed
from cero.data.hub import HubUnreachableError
from cero.data.joining import joined
from cero.data.prepare import PreparedData
from cero.data.sft.example import SftData, marked
from cero.distributed.world import World, require_usable_gpus
from cero.errors import UserError
from cero.models.source import ModelSource, UnreachableModelError, open_model
from cero.records import Prompt, Rollout
from cero.rollout.no_engine import NoEngine
from cero.runs.base_model import require_same_base
from cero.runs.checkpoints import Checkpoints
from cero.runs.folder import CHECKPOINTS, RunFolder
from cero.runs.identity import check_folder
from cero.runs.identity_file import saved_identity
from cero.runs.state import RunState
from cero.task import Task, Tasks, about, configs_of, open_tasks
from cero.training.images import open_images
from cero.training.preflight.capacity import (
    RANK_GIB,
    describe_passes,
    require_disk,
    require_memory,
)
from cero.training.preflight.gpu_fit import GpuFit
from cero.training.preflight.memory import GIB, offloaded_gib
from cero.training.preflight.prompts import fit_to_reward, needed_context
from cero.training.preflight.stages import require_same_models, teacher_if_needed
from cero.training.preflight.trial_episode import try_an_episode
from cero.training.preflight.user_code import introduce_tasks
from cero.training.preparation import as_begun, new_allocator, prepare, require_known_best
from cero.training.setup import engine_for, read_data, show_findings

ASSUMED_GPUS, ASSUMED_GIB = 4, 80.0
logger = logging.getLogger("cero")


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
    folder, found = RunFolder.of(config.output_dir), torch.cuda.device_count()
    require_usable_gpus()
    check_folder(folder)
    # Without GPUs this may be a login node, so the job is as large as its own settings need.
    ranks = gpus or found or math.lcm(config.rollout.tensor_parallel, config.learner.sequence_parallel)
    before = saved_identity(folder)
    config = as_begun(config, before)
    source, unreachable = None, ""
    try:
        source = open_model(config.model)
    except UnreachableModelError as error:
        unreachable = str(error)
    with (
        TemporaryDirectory(prefix="cero-dry-run-") as scratch,
        open_images(config, source, Path(scratch), stand_in_for=[folder.path]),
        open_tasks(config, source, rewards, objects) as tasks,
    ):
        try:
            prepared = prepare(config, source, tasks, World.alone(), before, ranks) if source else None
        except HubUnreachableError:
            prepared = None
        if prepared is None:
            yield from _without_the_hub(
                config, source, unreachable, tasks, gpus or found or ASSUMED_GPUS, gpu_gib
            )
            return
        introduce_tasks(tasks, before, objects)
        setup, config, episodes = prepared.setup, prepared.setup.config, {}
        for name, (prompt, opened) in setup.first_episodes.items():
            episodes[name] = _episode(tasks[name], prompt, opened)
            if tasks[name].config.environment.agent:
                with about(name):
                    episodes[name].append(
                        printable(try_an_episode(tasks[name], prompt, setup.contexts[name]))
                    )
    checkpoint = None
    if not prepared.finished:
        checkpoint = Checkpoints(folder / CHECKPOINTS, config.checkpoint.keep, World.alone()).newest_whole(
            set_aside=False
        )
        on_gpus = (
            replace(setup.source, dtype=torch.bfloat16) if config.model.dtype == "auto" else setup.source
        )
        try:
            require_disk(config, on_gpus, folder, prepared.allocator.budget, prepared.sft_steps)
        except UserError as error:
            if found and ranks <= found and not gpu_gib:  # or the run may be meant for another machine
                raise
            logger.warning("On this machine, %s", error)
    state = RunState(config, configs_of(tasks), prepared.allocator, setup.data.train)
    if checkpoint:
        require_same_base(checkpoint, config, setup.source)
        state.load_scalars(checkpoint)
    teacher = None if prepared.finished else teacher_if_needed(config, state, setup.source, setup.context)
    if checkpoint:
        require_same_models(config, state, teacher, folder)
    yield f"Model: {config.model.path}" + f", sampled with {setup.engine_name}" * (
        setup.engine_name != NoEngine.name
    )
    if prepared.sft:
        yield from _sft(prepared.sft, prepared.sft_steps, next(iter(tasks.values())).renderer)
    if setup.data.train:
        yield from _work(config, tasks, setup.data, prepared.allocator, setup.source, episodes)
    if prepared.finished or checkpoint:
        yield f"The run in {folder.path} " + (
            f"would resume at {state.place}" if checkpoint else "is finished"
        )
    if found and not gpu_gib:
        require_memory(config, setup.source, prepared.longest, ranks, torch.device("cuda", 0), teacher)
    elif gpu_gib and (gpus or found):
        GpuFit(config, setup.source, ranks, gpu_gib, prepared.longest, teacher).require_room_for_the_state()
    yield from _memory(
        config, setup.source, gpus or found or ASSUMED_GPUS, gpu_gib, prepared.longest, teacher
    )


def _without_the_hub(
    config: Config,
    source: ModelSource | None,
    unreachable: str,
    tasks: Tasks,
    gpus: int,
    gpu_gib: float | None,
) -> Iterator[str]:
    skipped = ["whether a run in output_dir can go on, and the free disk"]
    if config.sft.data:
        skipped.append("the SFT data")
    if config.teacher.path:
        skipped.append("the teacher")
    if unreachable:
        skipped.append(f"the model's architecture, context and memory estimate: {unreachable}")
    require_known_best(config, tasks)
    engine = engine_for(config, source, gpus)
    by_task, context = {}, 0
    for name, task in tasks.items():
        with about(name):
            by_task[name] = read_data(task, skip_unreachable=True)
            fit_to_reward(task.config, by_task[name], task.grader)
            show_findings(by_task[name])
            context = max(context, needed_context(task.config, source, by_task[name]) if source else 0)
    data = joined(by_task)
    yield f"Model: {config.model.path}, sampled with {engine}"
    if all(own.train for own in by_task.values()):
        yield from _work(config, tasks, data, new_allocator(config, tasks, data.train), source, {})
    else:
        skipped.append("prompts, budget and steps: the training data was not read")
    if source:
        longest = context if data.train else config.data.max_prompt_tokens + config.rollout.max_new_tokens
        yield from _memory(config, source, gpus, gpu_gib, longest)
    yield from (f"Skipped: {line}" for line in (*skipped, *data.skipped))


def _work(
    config: Config,
    tasks: Tasks,
    data: PreparedData,
    allocator: Allocator,
    source: ModelSource | None,
    episodes: Mapping[str, Sequence[str]],
) -> Iterator[str]:
    caveat = " or fewer" if config.allocator.name in ("dapo", "cero_printed") else ""
    yield f"Prompts: {len(data.train):,}"
    yield f"Budget: {allocator.budget:,} rollouts, with the allocator `{config.allocator.name}`"
    yield f"Expected steps: about {config.expected_steps(allocator.budget):,}{caveat}"
    if config.teacher.path:
        led = math.ceil(config.teacher.share * allocator.budget)
        yield f"Teacher: {config.teacher.path}, for on-policy distillation over {led:,} rollouts"
    if config.reuse.auto:
        full, faded = (round(share * allocator.size) for share in (NEW, OLD))
        yield f"Reuse: in full for {full:,} rollouts, and faded out after {faded:,}"
    if source:
        yield describe_passes(source)
    for task, own in configs_of(tasks).items():
        prompts = [prompt.token_ids for prompt in data.train if prompt.problem.task == task]
        if task:
            weight, rewards = config.tasks[task].weight, ", ".join(term.label for term in own.reward.terms)
            share = f", {weight / sum(config.task_weights or ()):.0%} of the budget" if weight else ""
            yield f"Task {task}: {len(prompts):,} prompts{share}, rewarded by {printable(rewards)}"
        if source:
            heading = f"The first prompt, as the model sees it ({len(prompts[0]):,} tokens):"
            yield from episodes.get(task) or [heading, *_quoted(tasks[task].renderer.spelled(prompts[0]))]
    if source:
        ends = [*source.tokenizer.convert_ids_to_tokens(source.stop_ids), *config.rollout.stop]
        yield f"A response ends at: {', '.join(map(repr, ends))}"


def _sft(data: SftData, steps: int, renderer: Renderer) -> Iterator[str]:
    tokens = sum(example.rollout.sampled_tokens for example in data.train)
    yield (
        f"SFT examples: {len(data.train):,} with {tokens:,} trained tokens, in {steps:,} updates, "
        f"and {len(data.held_out):,} held out"
    )
    yield "The first, with the trained part between ⟦ and ⟧:"
    yield from _quoted(marked(data.train[0], renderer))


def _episode(task: Task, prompt: Prompt, opened: Rollout) -> list[str]:
    renderer, settings = task.renderer, task.config.environment
    opening = opened.token_ids.tolist() or prompt.token_ids
    if settings.agent:
        heading = f"The agent's first call, as the model sees it ({len(opening):,} tokens):"
        return [heading, *_quoted(renderer.spelled(opening))]
    names, parts = [tool["name"] for tool in renderer.tools], [opening]
    if names:
        result = Message("tool", "[its result]", name=names[0])
        parts.append(renderer.turns.between(-1, renderer.as_written([result])))
    if task.environment and task.environment.is_game:
        parts.append(renderer.turns.between(-1, [Message("user", "[the next observation]")]))
    return [
        f"Episodes have up to {settings.max_turns} turns. Tools: {printable(', '.join(names)) or 'none'}",
        f"An episode, as the model sees it (it opens with {len(opening):,} tokens):",
        *_quoted("".join(f"{renderer.spelled(part)}[the model's turn]" for part in parts)),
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
    fit = GpuFit(config, source, gpus, size, context, teacher)
    memory = fit.memory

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
    if offloaded := offloaded_gib(config, source.whole_config, gpus):
        yield f"  on the host: {offloaded:.0f} GiB. Under Slurm, ask for --mem-per-gpu={offloaded + RANK_GIB:.0f}G"
    if not checked:
        fit.warn()
