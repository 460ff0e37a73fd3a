"""Whose run folder this is, and whether a command may go on with the run in it."""

import hashlib
import json
import logging
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

from filelock import FileLock, Timeout

from cero.config import Config
from cero.config.loading import config_keys
from cero.errors import UserError
from cero.records import Prompt
from cero.runtime.run_folder import (
    CHECKPOINTS,
    FORMAT_VERSION,
    IDENTITY,
    RESULTS,
    SUMMARY,
    RunFolder,
    require_known_format,
)
from cero.training.checkpoints import list_checkpoints

# A checkpoint means something else under another value of these.
FIXED = (
    "seed",
    "model.path",
    "allocator.",
    "trainer.batch_rollouts",
    "learner.zero_stage",
    "learner.offload_",
)
# These change nothing that is worth a warning. The prompts' digest stands in for the data's path.
FREE = ("output_dir", "data.train", "trainer.max_steps", "checkpoint.", "wandb.")
logger = logging.getLogger("cero")


@contextmanager
def lock_folder(folder: RunFolder) -> Iterator[None]:
    """The system drops the lock when its process dies, however that happens."""
    if not (folder / IDENTITY).exists() and (own := [name for name in RESULTS if (folder / name).exists()]):
        raise UserError(
            f"{folder.path} is no run folder, and a run would overwrite its {own[0]}. Set output_dir."
        )
    lock = FileLock(folder / ".lock")
    try:
        folder.path.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout as error:
        raise UserError(
            f"another run is using {folder.path}. Wait for it, or set another output_dir."
        ) from error
    except OSError as error:
        raise UserError(
            f"cannot write in {folder.path}: {error.strerror}. Set another output_dir."
        ) from error
    try:
        yield
    finally:
        lock.release()


def describe_run(
    config: Config, prompts: Sequence[Prompt], budget: int, ranks: int, dtype: str
) -> dict[str, Any]:
    digest = hashlib.sha256()
    for prompt in prompts:
        digest.update(json.dumps([prompt.problem.id, prompt.problem.gold, prompt.token_ids]).encode())
    return {
        "format": FORMAT_VERSION,
        "id": uuid.uuid4().hex[:16],
        "facts": {
            "prompts": len(prompts),
            "data_digest": digest.hexdigest()[:16],
            "budget": budget,
            "ranks": ranks,
            "dtype": dtype,
        },
        "config": config.model_dump(mode="json"),
    }


def reconcile(folder: RunFolder, now: dict[str, Any]) -> dict[str, Any]:
    """The identity to go on with. A folder with nothing saved in it simply starts over."""
    before = folder.read_json(IDENTITY)
    if before is None or not (list_checkpoints(folder / CHECKPOINTS) or (folder / SUMMARY).exists()):
        return now
    require_known_format(before["format"], folder / IDENTITY)
    labels = {
        "data_digest": "the training data (prompts, golds, order or template)",
        "prompts": "the number of prompts",
    }
    refused = [
        f"{labels.get(fact, fact)} was {before['facts'][fact]} and is now {value}"
        for fact, value in now["facts"].items()
        if before["facts"].get(fact, value) != value
    ]
    # Through the schema, so that keys which the earlier release lacked get their defaults.
    old, new = (Config.model_validate(identity["config"]) for identity in (before, now))
    allowed: list[str] = []
    for key, _ in config_keys():
        was, value = (reduce(getattr, key.split("."), config) for config in (old, new))
        if was != value and not key.startswith(FREE):
            (refused if key.startswith(FIXED) else allowed).append(f"{key} was {was!r} and is now {value!r}")
    if refused:
        raise UserError(
            f"the run in {folder.path} cannot go on with these changes:\n  " + "\n  ".join(refused) + "\n"
            "Undo them to resume it, or set another output_dir to start a new run."
        )
    for change in allowed:
        logger.warning("Since this run last started, %s.", change)
    return now | {"id": before["id"]}
