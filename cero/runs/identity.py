"""Whose run folder this is, and whether a command may go on with the run in it."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

from filelock import FileLock, Timeout

from cero.config import Config
from cero.config.loading import config_keys
from cero.config.tasks import DEFINING
from cero.credentials.masks import PRINTS, value_prints
from cero.errors import UserError
from cero.records import Prompt
from cero.runs.copies import new_run_id
from cero.runs.folder import FORMAT_VERSION, LENIENT, MIGRATED, RunFolder
from cero.runs.folder_guard import LOCK, require_safe_folder
from cero.user_code.python_types import TYPES

# A checkpoint means something else under another value of these.
FIXED = (
    "seed",
    "model.path",
    "model.images",
    "model.train_vision",
    "model.image_processor",
    "allocator.",
    "lora.",
    "sft.epochs",
    "sft.batch_examples",
    "teacher.path",
    "teacher.top_tokens",
    "trainer.batch_rollouts",
    "tasks",
    "weight",
)
# A run that has had only SFT so far has not used these, and may still be given any.
OF_ROLLOUTS = ("allocator.", "teacher.", "trainer.batch_rollouts", "tasks", "weight")
# These may rise, which extends the run.
LENGTH = ("allocator.epochs", "allocator.budget")
DASHBOARDS = ("wandb.", "tensorboard.", "mlflow.")
# These change nothing that is worth a warning. The prompts' digest stands in for the data's path.
FREE = ("output_dir", "data.train", "sft.data", "trainer.max_steps", "checkpoint.", *DASHBOARDS)
logger = logging.getLogger("cero")


@contextmanager
def lock_folder(folder: RunFolder) -> Iterator[None]:
    """The system drops the lock when its process dies, however that happens."""
    require_safe_folder(folder)
    lock = FileLock(folder / LOCK)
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


def check_folder(folder: RunFolder) -> None:
    """Refuses what `lock_folder` would, and creates nothing."""
    require_safe_folder(folder)
    nearest = next(path for path in (folder.path, *folder.path.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise UserError(
            f"cannot write in {folder.path}: {nearest} is no writable folder. Set another output_dir."
        )
    if (folder / LOCK).exists():
        with lock_folder(folder):
            pass


def data_digest(prompts: Sequence[Prompt]) -> str:
    digest = hashlib.sha256()
    for prompt in prompts:
        digest.update(json.dumps([prompt.problem.id, prompt.problem.gold, prompt.token_ids]).encode())
    return digest.hexdigest()[:16]


def describe_run(
    config: Config, prompts: Sequence[Prompt], budget: int, ranks: int, dtype: str, sft_digest: str = ""
) -> dict[str, Any]:
    rows, firsts = hashlib.sha256(), {prompt.problem.task: prompt.problem for prompt in reversed(prompts)}
    for row in filter(None, (prompt.problem.row for prompt in prompts)):
        columns = {name: value for name, value in row.columns.items() if name != TYPES}
        rows.update(json.dumps(columns, default=str, sort_keys=True).encode())
    return {
        "format": FORMAT_VERSION,
        "id": new_run_id(),
        "facts": {
            "prompts": len(prompts),
            "data_digest": data_digest(prompts),
            **({"rows_digest": rows.hexdigest()[:16]} if any(first.row for first in firsts.values()) else {}),
            **({"sft_digest": sft_digest} if sft_digest else {}),
            "budget": budget,
            "ranks": ranks,
            "dtype": dtype,
        },
        "config": config.model_dump(mode="json"),
        PRINTS: value_prints(config.model_dump()),
    }


def reconcile(folder: RunFolder, before: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """The identity to go on with."""
    grown = now["facts"]["budget"] > before["facts"]["budget"]
    labels = {
        "data_digest": "the training data (prompts, golds, order or template)",
        "rows_digest": "the training data (the columns that the reward reads)",
        "sft_digest": "the SFT examples (their tokens, order or held-out part)",
        "prompts": "the number of prompts",
    }
    only_had_sft = not before["facts"]["prompts"]
    free = {"ranks", *["budget"] * grown, *["prompts", "data_digest"] * only_had_sft}
    was_fact, facts = ({"sft_digest": "none"} | identity["facts"] for identity in (before, now))
    refused = [
        f"{labels.get(fact, fact)} was {was_fact[fact]} and is now {value}"
        for fact, value in facts.items()
        if was_fact.get(fact, value) != value and fact not in free
    ]
    old, new = (Config.model_validate(identity["config"]) for identity in (before, now))
    prints = before[PRINTS]
    allowed = [
        f"the value behind <secret:{variable}> has changed"
        for variable, value in now[PRINTS].items()
        if prints.get(variable, value) != value
    ]
    if (ranks := before["facts"]["ranks"]) != now["facts"]["ranks"]:
        allowed.append(f"the number of ranks was {ranks} and is now {now['facts']['ranks']}")
    for task, key, was, value in _settings(old, new):
        if was != value and not key.startswith(FREE + OF_ROLLOUTS * only_had_sft):
            is_fixed = key.startswith(FIXED) and not (grown and key in LENGTH)
            (refused if is_fixed else allowed).append(f"{task}{key} was {was!r} and is now {value!r}")
    if refused:
        raise UserError(
            f"the run in {folder.path} cannot go on with these changes:\n  " + "\n  ".join(refused) + "\n"
            "Undo them to resume it, or set another output_dir to start a new run."
        )
    for change in allowed:
        logger.warning("Since this run last started, %s.", change)
    if grown and not only_had_sft and new.optimizer.schedule != "constant":
        logger.warning(
            "The learning rate follows the share of the budget spent, so the larger budget raises it again."
        )
    return now | {key: before[key] for key in ("id", LENIENT, MIGRATED) if key in before}


def _settings(old: Config, new: Config) -> Iterator[tuple[str, str, Any, Any]]:
    """Each key's two values, after what stands before the key if it is a task's."""

    def values(key: str, *configs: Config) -> list[Any]:
        return [reduce(getattr, key.split("."), config) for config in configs]

    yield "", "tasks", list(old.tasks), list(new.tasks)
    shared = {key: values(key, old, new) for key, _ in config_keys() if key != "tasks"}
    yield from (("", key, was, value) for key, (was, value) in shared.items())
    before, now = old.by_task(), new.by_task()
    for name in filter(new.tasks.__contains__, old.tasks):
        yield f"tasks.{name}.", "weight", old.tasks[name].weight, new.tasks[name].weight
        for key in (key for key in shared if key.partition(".")[0] in DEFINING):
            was, value = values(key, before[name], now[name])
            if [was, value] != shared[key]:
                yield f"tasks.{name}.", key, was, value
