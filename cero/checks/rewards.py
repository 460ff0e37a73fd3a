"""What is said about a run's own rewards when it starts."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

from cero.config import Config
from cero.reward import Grader

logger = logging.getLogger("cero")


def introduce_rewards(config: Config, grader: Grader, before: Mapping[str, Any] | None) -> dict[str, Any]:
    """`before` is the identity of the run that goes on. Returns what the next start needs in it."""
    reward, python = config.reward, sys.implementation.cache_tag
    if reward.uses_own:
        logger.info(
            f"Success is decided by {reward.decider.label}, at {reward.success_threshold:g} or more."
            + (" reward.success_from names another." if len(reward.terms) > 1 else "")
        )
    if grader.called_by_group and config.allocator.has_groups_of_one:
        logger.info(
            f"Groups have one rollout, so each call of {', '.join(grader.called_by_group)} gets one completion. "
            "A function that compares completions needs reward.per=batch."
        )
    if grader.needs_environments:
        logger.info(
            "A reward takes the episodes' environments, so it runs in this process, without the workers' caps."
        )
    # Another Python compiles the same code differently.
    earlier = (before or {}).get("reward_code", {}).get(python, {})
    for label, now in grader.code_prints.items():
        if earlier.get(label, now) != now:
            logger.warning(f"Since this run last started, the code of the reward {label} has changed.")
    return {"reward_code": {python: grader.code_prints}} if reward.uses_own else {}
