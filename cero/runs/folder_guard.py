"""Refusing a folder in which a run would overwrite files that are not its own, or its own results."""

import glob
from typing import Any

from cero.errors import UserError
from cero.runs import folder as files
from cero.runs import tensorboard_log
from cero.runs.checkpoints import list_checkpoints
from cero.runs.copies import require_no_shared_files
from cero.runs.folder import CHECKPOINTED, RunFolder
from cero.runs.identity_file import read_identity

LOCK = ".lock"
# Glob patterns. A start takes the lock first, then writes the early files, then run.json, and then the rest.
EARLY_FILES = (
    f"{files.LOGS}/rank[0-9]*.log",
    *(
        f"{name}*"
        for name in (files.STORED_PROMPTS, files.STORED_SFT, files.STORED_QUESTIONS, files.STORED_TOOLS)
    ),
    f"{files.IDENTITY}.partial",
)
LATER_FILES = (
    *files.RESULTS,
    *(f"{name}.partial" for name in (files.CONFIG, files.SUMMARY, files.PROMPTS)),
    f"{tensorboard_log.FOLDER}/{tensorboard_log.EVENT_FILES}",
)


def require_safe_folder(folder: RunFolder) -> None:
    """Only reads, so a folder that is refused stays as it was."""
    identity = read_identity(folder)
    if identity is None:
        _require_no_other_files(folder)
        return
    require_no_shared_files(folder, identity)
    is_finished = (folder / files.SUMMARY).exists()  # it needs a checkpoint only if it is extended
    if not is_finished and _has_lost_its_checkpoints(folder, identity):
        raise missing_checkpoints_error(folder)


def note_checkpoint(folder: RunFolder) -> None:
    """Records outside checkpoints/ that there is one, since that folder may be on another disk."""
    identity = folder.read_json(files.IDENTITY)
    if not identity[CHECKPOINTED]:
        folder.write_json(files.IDENTITY, identity | {CHECKPOINTED: True})


def missing_checkpoints_error(folder: RunFolder) -> UserError:
    root = folder / files.CHECKPOINTS
    if root.exists():
        cause = "holds no checkpoint"
    elif root.is_symlink():
        cause = f"is a link to {root.readlink()}, which is not there"
    else:
        cause = "is missing"
    return UserError(
        f"the run in {folder.path} cannot go on: {root} {cause}. Mount its disk or put the run's checkpoints back, "
        "and run the same command again. To start over, set another output_dir."
    )


def _has_lost_its_checkpoints(folder: RunFolder, identity: dict[str, Any]) -> bool:
    root = folder / files.CHECKPOINTS
    if list_checkpoints(root):
        return False
    if root.is_symlink() and not root.exists():
        return True
    return bool(identity[CHECKPOINTED])


def _require_no_other_files(folder: RunFolder) -> None:
    # An earlier start that was refused or killed has left the lock beside its early files.
    patterns = LATER_FILES if (folder / LOCK).exists() else (*LATER_FILES, *EARLY_FILES)
    for pattern in patterns:
        found = glob.glob(pattern, root_dir=folder.path)  # noqa: PTH207 - Path.glob misses dangling links
        if found:
            raise UserError(
                f"{folder.path} is no run folder, and a run would overwrite its {found[0]}. Set output_dir."
            )
