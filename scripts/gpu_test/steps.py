"""Two updates on random tokens at a config's real shapes: their memory beside the estimate, and their time."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from PIL import Image

from cero.batch.weighing import for_rewards, for_the_teacher
from cero.config import Config
from cero.distributed.world import World
from cero.images.store import images
from cero.learner.grpo import Learner
from cero.learner.teacher import Teacher
from cero.models.source import ModelSource
from cero.records import Group, Rollout, Verdict
from cero.training.preflight.memory import GIB, RUNTIME_GIB, estimate_memory

PROMPT_TOKENS, MICRO_BATCHES = 128, 2
IMAGE_SIDE = 352  # whose tokens fit that prompt
ANY_GAP = "trainer.max_logprob_gap=1e9"  # no sampler drew these tokens


@dataclass(frozen=True)
class Steps:
    """Memory is in GiB of tensors, without the allowance for CUDA itself."""

    resident: float
    estimated_resident: float
    peak: float
    estimated_peak: float
    reserved: float  # by torch's allocator
    tokens: int  # of one rank, in one update
    seconds: float


def take_steps(
    config: Config, source: ModelSource, world: World, teacher: ModelSource | None = None
) -> Steps:
    context = config.data.max_prompt_tokens + config.rollout.max_new_tokens
    groups = full_micro_batches(config, source, world, context)
    torch.cuda.reset_peak_memory_stats()
    learner = Learner(config, source, world)
    scorer = teacher and Teacher(
        config, teacher, source, replace(world, size=1)
    )  # it needs no other rank then
    if (
        config.learner.zero_stage == 3
    ):  # a random model is made whole, where a real one is split as it is read
        torch.cuda.reset_peak_memory_stats()
    for _ in range(2):  # Adam's state exists only after the first
        torch.cuda.synchronize()
        began = time.perf_counter()
        if scorer:
            learner.learn(for_the_teacher(scorer.score(groups), config, 1e-6))
        else:
            learner.learn(for_rewards(groups, config, 1e-6, None))
    torch.cuda.synchronize()
    estimate = estimate_memory(
        config, source.whole_config, world.size, 80, context, teacher and teacher.whole_config
    )
    steps = Steps(
        resident=torch.cuda.memory_allocated() / GIB,
        estimated_resident=sum(estimate.resident.values()) - RUNTIME_GIB,
        peak=torch.cuda.max_memory_allocated() / GIB,
        estimated_peak=estimate.update_peak - RUNTIME_GIB,
        reserved=torch.cuda.max_memory_reserved() / GIB,
        tokens=sum(PROMPT_TOKENS + len(group.rollouts[0].token_ids) for group in groups) // world.size,
        seconds=time.perf_counter() - began,
    )
    learner.close()
    return steps


def full_micro_batches(config: Config, source: ModelSource, world: World, context: int) -> Sequence[Group]:
    """The costliest kind: they fill the budget, and share no prompt."""
    split = config.learner.sequence_parallel
    budget = max(context, split * config.learner.micro_batch_tokens)
    sequences = math.ceil(budget / context)
    length = budget // sequences - PROMPT_TOKENS
    rng, groups = np.random.default_rng(0), list[Group]()
    for _ in range(MICRO_BATCHES * sequences * world.size // split):
        tokens = rng.integers(0, source.config.vocab_size // 2, PROMPT_TOKENS + length, np.int32)
        if source.seen_by:
            name = images().add(Image.new("RGB", (IMAGE_SIDE, IMAGE_SIDE), len(groups)))
            ids = name.ids(source.seen_by.placement(name).tokens)
            tokens[1 : 1 + len(ids)] = ids
        rollout = Rollout(tokens[PROMPT_TOKENS:], np.zeros(length, np.float32))
        groups.append(
            Group(tokens[:PROMPT_TOKENS].tolist(), [rollout], [Verdict(1.0, True)], advantages=[1.0])
        )
    return groups
