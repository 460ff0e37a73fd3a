"""Giving `cero_learned` its features at the start of a run. Checkpoints hold them from then on."""

import logging
import time
from collections.abc import Sequence
from typing import TextIO

from tqdm import tqdm

from cero.allocation import Allocator
from cero.allocation.by_task import ByTask
from cero.allocation.learned import CeroLearned
from cero.distributed.world import World
from cero.learner.grpo import Learner
from cero.records import Prompt
from cero.rollout.collector import Collector


def supply_features(
    allocator: Allocator,
    learner: Learner,
    prompts: Sequence[Prompt],
    world: World,
    screen: TextIO,
    collector: Collector | None = None,
) -> dict[str, float]:
    """What the pass cost, if one was needed. Every rank calls this."""
    if not isinstance(allocator, CeroLearned | ByTask):
        return {}
    allocator.compute_with(world.on_main)
    if not allocator.wants_features:
        return {}
    began = time.perf_counter()
    prompts = collector.opened(prompts) if collector else prompts
    # In a log file the bar is redrawn seldom.
    with tqdm(
        desc="Reading the prompts",
        total=len(prompts),
        unit="prompt",
        file=screen,
        disable=not world.is_main,
        mininterval=0.2 if screen.isatty() else 30,
    ) as bar:
        allocator.set_features(learner.features([prompt.token_ids for prompt in prompts], bar.update))
    seconds = time.perf_counter() - began
    logging.getLogger("cero").info("The prompts' features took %.1f s.", seconds)
    return {"feature_seconds": seconds, "feature_tokens": sum(len(prompt.token_ids) for prompt in prompts)}
