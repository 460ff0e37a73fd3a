"""A folder of weights in a run's folder, which appears whole or not at all."""

import shutil
from collections.abc import Callable
from pathlib import Path

from cero.runtime.run_folder import sync_to_disk
from cero.runtime.world import World


def export_whole(
    write: Callable[[Path], None], folder: Path, world: World, describe: Callable[[Path], None] | None = None
) -> None:
    """Every rank calls this, and `write` too. `describe` then adds the model card, on rank 0."""
    partial = folder.with_name(f"{folder.name}.partial")
    if world.is_main and partial.exists():
        shutil.rmtree(partial)
    write(partial)
    if world.is_main:
        if describe:
            describe(partial)
        for file in partial.iterdir():
            sync_to_disk(file)
        if folder.exists():  # from before the run last stopped
            shutil.rmtree(folder)
        partial.rename(folder)
