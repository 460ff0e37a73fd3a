"""Telling a run folder from a copy of it, so that resuming the copy leaves the original alone."""

import os
import uuid
from pathlib import Path
from typing import Any

from cero.errors import UserError
from cero.runs import tensorboard_log
from cero.runs.folder import LOCATION, RESULTS, RunFolder


def new_run_id() -> str:
    return uuid.uuid4().hex[:16]


def location_of(folder: RunFolder) -> dict[str, Any]:
    return {"path": str(folder.path.resolve()), "inode": folder.path.stat().st_ino}


def may_be_a_copy(folder: RunFolder, identity: dict[str, Any]) -> bool:
    """A renamed folder keeps its inode, and a copy gets a new one even at the same path on another machine."""
    if identity[LOCATION]["inode"] != folder.path.stat().st_ino:
        return True
    earlier = _earlier_path(identity)  # a snapshot keeps the inode, but leaves the original where it was
    return _exists(earlier) and not _is_same_file(earlier, folder.path)


def require_no_shared_files(folder: RunFolder, identity: dict[str, Any]) -> None:
    """`cp -r` copies a link as a link, so a copy would prune the very checkpoints that the original needs."""
    original = _earlier_path(identity)
    if _is_same_file(original, folder.path):
        return
    for name in (*RESULTS, tensorboard_log.FOLDER):
        if _is_same_file(original / name, folder / name):
            raise UserError(
                f"{folder.path} is a copy of {original}, and shares {name} with it through a link, so this run "
                "would change the original. Copy the folder with `cp -rL`, which follows links."
            )


def _earlier_path(identity: dict[str, Any]) -> Path:
    return RunFolder.of(identity[LOCATION]["path"]).path


def _is_same_file(one: Path, other: Path) -> bool:
    return _exists(one) and _exists(other) and one.samefile(other)


def _exists(path: Path) -> bool:
    return os.access(path, os.F_OK)  # Path.exists raises if the original lies in another user's folder
