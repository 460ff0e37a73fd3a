"""The checkpoints that an earlier start was asked to keep, and that today's settings alone would prune."""

import logging
from typing import Any

from cero.config import Config
from cero.evaluation.progress import best_steps
from cero.runs.checkpoints import last_of_steps, list_checkpoints, step_of
from cero.runs.evaluations import read_evaluations
from cero.runs.folder import CHECKPOINTS, RunFolder

PINNED = "pinned_checkpoints"  # in run.json: the names of those that are never pruned
logger = logging.getLogger("cero")


def pinned_checkpoints(folder: RunFolder, before: dict[str, Any] | None, config: Config) -> list[str]:
    """`before` is the run's identity at its previous start."""
    found = list_checkpoints(folder / CHECKPOINTS)
    if before is None or not found:
        return []
    earlier = before["config"]["checkpoint"]
    pinned = set(before.get(PINNED, ()))
    if config.checkpoint.keep < earlier["keep"]:
        pinned.update(checkpoint.name for checkpoint in found[-earlier["keep"] :])
    keep_best = earlier["keep_best"]
    if keep_best and keep_best != config.checkpoint.keep_best:
        # A kill can leave an evaluation that is newer than every checkpoint.
        evaluations = [row for row in read_evaluations(folder) if row["step"] <= step_of(found[-1])]
        pinned.update(
            checkpoint.name for checkpoint in last_of_steps(found, best_steps(evaluations, keep_best))
        )
    names = [checkpoint.name for checkpoint in found if checkpoint.name in pinned]
    if names:
        logger.info(
            "An earlier start was asked to keep these checkpoints, so they stay until you delete them: %s.",
            ", ".join(names),
        )
    return names
