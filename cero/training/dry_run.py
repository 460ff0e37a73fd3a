"""Checking a config and its data without loading weights or writing a run folder."""

import logging
import math
from collections.abc import Iterator

import torch

from cero.collection.inputs import needed_context, show_findings
from cero.config import Config
from cero.data import prepare_data
from cero.models.source import ModelSource, UnreachableModelError, open_model
from cero.reward import Grader
from cero.rollout.engine import choose_engine
from cero.training.memory import GIB, estimate_memory
from cero.training.start import new_allocator

ASSUMED_GPUS, ASSUMED_GIB = 4, 80.0


def dry_run(config: Config, gpus: int | None) -> Iterator[str]:
    """The lines of the report."""
    gpus = gpus or torch.cuda.device_count() or ASSUMED_GPUS
    source, skipped = None, []
    try:
        source = open_model(config.model)
    except UnreachableModelError as error:
        skipped.append(f"the model's architecture, context and memory estimate: {error}")
    engine = choose_engine(config.rollout, source, gpus)
    with Grader(config.reward) as grader:
        data = prepare_data(config, source and source.tokenizer, grader.usable_golds, skip_unreachable=True)
    show_findings(data)
    context = needed_context(config, source, data) if source else 0

    yield f"Model: {config.model.path}, sampled with {engine}"
    if data.train:
        allocator = new_allocator(config, data.train)
        steps = math.ceil(allocator.budget / config.trainer.batch_rollouts)
        caveat = " or fewer" if config.allocator.name in ("dapo", "cero_printed") else ""
        yield f"Prompts: {len(data.train):,}"
        yield f"Budget: {allocator.budget:,} rollouts, spent by {config.allocator.name}"
        yield f"Expected steps: about {min(steps, config.trainer.max_steps or steps):,}{caveat}"
    else:
        skipped.append("prompts, budget and steps: the training data was not read")
    if source:
        yield from _memory(
            config, source, gpus, context or config.data.max_prompt_tokens + config.rollout.max_new_tokens
        )
    yield from (f"Skipped: {line}" for line in (*skipped, *data.skipped))


def _memory(config: Config, source: ModelSource, gpus: int, context: int) -> Iterator[str]:
    size = (
        torch.cuda.get_device_properties(0).total_memory / GIB if torch.cuda.is_available() else ASSUMED_GIB
    )
    memory = estimate_memory(config, source.config, gpus, size, context)

    def total(parts: dict[str, float]) -> str:
        return " + ".join(f"{name} {gib:.1f}" for name, gib in parts.items())

    yield f"Estimated memory per GPU, on {gpus} of {size:.0f} GiB (set the count with --nproc):"
    yield f"  always: {total(memory.resident)}"
    yield f"  update: {memory.update_peak:.1f} GiB, with {total(memory.update)}"
    yield f"  generation: {memory.generation_peak:.1f} GiB, with {total(memory.generation)}"
    logger = logging.getLogger("cero")
    if memory.update_peak > size:
        logger.warning(
            "The update may not fit. Lower learner.micro_batch_tokens, or raise learner.zero_stage."
        )
    if memory.generation_peak > size:
        logger.warning(
            "Generation may not fit. Lower rollout.gpu_memory_utilization, or raise learner.zero_stage."
        )
    if memory.kv_cache_tokens < context:
        logger.warning(
            "vLLM's share is too small. Raise rollout.gpu_memory_utilization or rollout.tensor_parallel."
        )
