"""A folder of weights in a run's folder, which appears whole or not at all, and keeps what the user put in it."""

import filecmp
import json
import logging
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path

from cero.distributed.world import World
from cero.models.adapter_folder import is_adapter_folder
from cero.runs.checkpoints import crc32, files_in
from cero.runs.folder import RunFolder, sync_to_disk

MANIFEST = ".cero-manifest.json"  # the checksum of each file that CERO wrote
MODEL_WEIGHTS = re.compile(r"model(-\d+-of-\d+)?\.safetensors(\.index\.json)?")
ADAPTER_WEIGHTS = re.compile(r"adapter_model\.safetensors")
logger = logging.getLogger("cero")


def export_whole(
    write: Callable[[Path], None], folder: Path, world: World, describe: Callable[[Path], None] | None = None
) -> None:
    """Every rank calls this, and `write` too. `describe` then adds the model card, on rank 0."""
    folder = folder.resolve()  # it may be a link to another disk
    partial = folder.with_name(f"{folder.name}.cero-partial")
    if world.is_main and partial.exists():
        shutil.rmtree(partial)
    write(partial)
    if world.is_main:
        if describe:
            describe(partial)
        _put_in_place(partial, folder)


def _put_in_place(partial: Path, folder: Path) -> None:
    """Whenever this is killed, each of the user's files is in `folder` or `previous`, and the next call goes on."""
    previous = folder.with_name(f"{folder.name}.cero-previous")
    weights = ADAPTER_WEIGHTS if is_adapter_folder(str(partial)) else MODEL_WEIGHTS
    if previous.exists() and folder.exists():
        _empty_into(previous, folder, weights)
    elif previous.exists():
        previous.rename(folder)
    _make_way_for_edited_files(partial, folder, weights)
    _write_manifest(partial)
    if folder.exists():
        folder.rename(previous)
    partial.rename(folder)
    sync_to_disk(folder.parent)
    if previous.exists():
        _empty_into(previous, folder, weights)


def _make_way_for_edited_files(partial: Path, folder: Path, weights: re.Pattern[str]) -> None:
    """A file that the user has edited keeps its name. Weights never do, or the old ones would be loaded."""
    written = RunFolder(folder).read_json(MANIFEST)
    if written is None:
        return
    for name in files_in(partial):
        if weights.fullmatch(name) or not os.path.lexists(folder / name):
            continue
        if not _is_ours(folder, name, written, weights):
            (partial / name).rename(partial / f"{name}.new")
            logger.warning(
                f"You have changed {folder / name}, so it stays. The one for the new weights is {name}.new."
            )


def _write_manifest(folder: Path) -> None:
    checksums = {name: crc32(folder / name) for name in files_in(folder)}
    (folder / MANIFEST).write_text(json.dumps(checksums, indent=2))
    for name in files_in(folder):
        sync_to_disk(folder / name)


def _empty_into(previous: Path, folder: Path, weights: re.Pattern[str]) -> None:
    """Deletes what CERO wrote in the previous export, and moves everything else into the new one."""
    written = RunFolder(previous).read_json(MANIFEST)
    for name in files_in(previous):
        if name != MANIFEST and _is_ours(previous, name, written, weights):
            (previous / name).unlink()
    for entry in sorted(previous.iterdir()):
        if entry.name != MANIFEST:
            _move(entry, folder / entry.name, weights)
    (previous / MANIFEST).unlink(missing_ok=True)  # last, since it tells whose the other files are
    previous.rmdir()


def _is_ours(folder: Path, name: str, written: dict[str, int] | None, weights: re.Pattern[str]) -> bool:
    if (folder / name).is_symlink():
        return False
    # Without a manifest, any file but the weights may have been edited.
    if written is None:
        return weights.fullmatch(name) is not None
    # The user may have renamed a `.new` file to take it.
    checksums = [written[each] for each in (name, f"{name}.new") if each in written]
    return bool(checksums) and crc32(folder / name) in checksums


def _move(source: Path, target: Path, weights: re.Pattern[str]) -> None:
    """Replaces nothing. Where the name is taken, or would be loaded as weights, it gets the suffix `.old`."""
    if source.is_dir() and target.is_dir() and not source.is_symlink():
        for entry in sorted(source.iterdir()):
            _move(entry, target / entry.name, weights)
        source.rmdir()
        return
    if source.is_file() and target.is_file() and filecmp.cmp(source, target, shallow=False):
        source.unlink()
        return
    free = target
    while os.path.lexists(free) or weights.fullmatch(free.name):
        free = free.with_name(f"{free.name}.old")
    source.rename(free)
    if free != target:
        logger.warning(f"The earlier {target.name} may hold changes of yours, so it is kept as {free}.")
