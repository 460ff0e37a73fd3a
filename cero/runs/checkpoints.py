"""Checkpoint folders: written whole or not at all, checked before use, and pruned."""

import json
import logging
import re
import shutil
import time
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cero.errors import TrainingError, UserError
from cero.runs.folder import FORMAT_VERSION, require_known_format, sync_to_disk

if TYPE_CHECKING:  # the report lists checkpoints, and must not load torch
    from cero.distributed.world import World

MANIFEST = "manifest.json"
SCRATCH = "cero-scratch"  # it is emptied without a look, so no folder of the user's may have its name
NAME = re.compile(r"step-(\d+)-rollouts-(\d+)(?:-sft-(\d+))?")
logger = logging.getLogger("cero")


def list_checkpoints(root: Path) -> list[Path]:
    """Oldest first."""
    found = [(match, path) for path in root.glob("step-*") if (match := NAME.fullmatch(path.name))]
    return [path for _, path in sorted(found, key=lambda pair: list(map(int, pair[0].groups("0"))))]


def step_of(checkpoint: Path) -> int:
    return int(checkpoint.name.split("-")[1])


def last_of_steps(checkpoints: Sequence[Path], steps: Collection[int]) -> list[Path]:
    """A step may have several, as step 0 does during SFT."""
    by_step = {step_of(checkpoint): checkpoint for checkpoint in checkpoints}
    return [by_step[step] for step in steps if step in by_step]


def format_of(checkpoint: Path) -> int:
    return int(json.loads((checkpoint / MANIFEST).read_text())["format"])


def files_in(folder: Path) -> list[str]:
    """The files and links under `folder`, by their paths inside it."""
    found = [path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir()]
    return sorted(str(path.relative_to(folder)) for path in found)


class Checkpoints:
    """Every rank calls every method. The ranks share the checksumming, as a checkpoint can be 100 GB."""

    def __init__(self, root: Path, keep: int, world: "World") -> None:
        self._root, self._keep, self._world = root, keep, world
        self._scratch = root / SCRATCH
        self._pinned: set[str] = set()
        self._sealing: Future[None] | None = None

    def pin(self, names: Collection[str]) -> None:
        """The checkpoints of these names are never pruned."""
        self._pinned.update(names)

    def save(
        self,
        step: int,
        rollouts: int,
        write: Callable[[Path], None],
        best_steps: Collection[int] = (),
        sft_step: int = 0,
        once_whole: Callable[[], object] = lambda: None,
    ) -> None:
        """`write` fills a scratch folder. Training then goes on, while a thread syncs, checksums and renames it.

        `once_whole` runs on rank 0 after that.
        """
        self.wait()
        name = f"step-{step:06d}-rollouts-{rollouts}"
        target = self._root / (f"{name}-sft-{sft_step}" if sft_step and not rollouts else name)
        if self._world.on_main(target.exists):
            self._world.on_main(lambda: self._prune(best_steps))
            return
        with self._failing_cleanly():
            self._world.on_main(self._clear_scratch)
            write(self._scratch)
            self._world.gather(None)
        pool = ThreadPoolExecutor(1, "cero-checkpoint")
        self._sealing = pool.submit(self._seal, target, best_steps, once_whole)
        pool.shutdown(wait=False)

    def wait(self) -> None:
        """Until the latest checkpoint is whole."""
        sealing, self._sealing = self._sealing, None
        if sealing:
            sealing.result()

    def raise_any_failure(self) -> None:
        if self._sealing and self._sealing.done():
            self.wait()

    def _seal(self, target: Path, best_steps: Collection[int], once_whole: Callable[[], object]) -> None:
        world = self._world.in_the_background()
        with self._failing_cleanly():
            names = world.on_main(lambda: files_in(self._scratch))
            for name in names[world.rank :: world.size]:
                sync_to_disk(self._scratch / name)
            checksums = _checksums(self._scratch, names, world)
            world.on_main(lambda: self._commit(checksums, target))
            world.on_main(once_whole)
            world.on_main(lambda: self._prune(best_steps))

    @contextmanager
    def _failing_cleanly(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError
            shutil.rmtree(self._scratch, ignore_errors=True)
            raise TrainingError(
                f"could not save a checkpoint in {self._root} ({error}). Earlier checkpoints are whole. "
                "If the disk is full, free some space; then run the same command again."
            ) from error

    def newest_whole(self, *, set_aside: bool = True) -> Path | None:
        """Damaged checkpoints that are newer are renamed, never deleted."""
        damaged: list[Path] = []
        for folder in reversed(self._world.on_main(lambda: list_checkpoints(self._root))):
            damage = self.damage(folder)
            if damage is None:
                self._world.on_main(
                    lambda: [f.rename(f"{f}.damaged-{time.time_ns()}") for f in damaged if set_aside]
                )
                return folder
            logger.warning("The checkpoint %s is damaged: %s. Trying the one before.", folder, damage)
            damaged.append(folder)
        if damaged:
            raise UserError(
                f"every checkpoint in {self._root} is damaged. Restore one, or choose a new output_dir."
            )
        return None

    def damage(self, folder: Path) -> str | None:
        try:
            manifest = json.loads((folder / MANIFEST).read_text())
            version, expected = int(manifest["format"]), dict(manifest.get("crc32", {}))
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            return f"its {MANIFEST} cannot be read ({error})"
        require_known_format(version, folder)
        found = _checksums(folder, sorted(expected), self._world)
        changed = [name for name in expected if found[name] != expected[name]]
        return f"{changed[0]} is missing or has changed" if changed else None

    def _clear_scratch(self) -> None:
        if self._scratch.exists():
            shutil.rmtree(self._scratch)
        self._scratch.mkdir(parents=True)

    def _commit(self, checksums: dict[str, int | None], target: Path) -> None:
        (self._scratch / MANIFEST).write_text(
            json.dumps({"format": FORMAT_VERSION, "crc32": checksums}, indent=2)
        )
        for path in (self._scratch / MANIFEST, *filter(Path.is_dir, self._scratch.iterdir()), self._scratch):
            sync_to_disk(path)
        self._scratch.rename(target)
        sync_to_disk(self._root)

    def _prune(self, best_steps: Collection[int]) -> None:
        found = list_checkpoints(self._root)
        best = last_of_steps(found, best_steps)
        for old in found[: -self._keep]:
            if old in best or old.name in self._pinned:
                continue
            if not _holds_only_our_files(old):
                logger.warning("%s holds files that its manifest does not list, so it is not pruned.", old)
                self.pin([old.name])
                continue
            shutil.rmtree(self._scratch, ignore_errors=True)  # what a killed save may have left
            old.rename(self._scratch)  # first, so that a kill leaves no half of one
            shutil.rmtree(self._scratch)


def _checksums(folder: Path, names: Sequence[str], world: "World") -> dict[str, int | None]:
    mine = {name: crc32(folder / name) for name in names[world.rank :: world.size]}
    return {name: checksum for share in world.gather(mine) for name, checksum in share.items()}


def _holds_only_our_files(checkpoint: Path) -> bool:
    if checkpoint.is_symlink():  # the user has moved it elsewhere
        return False
    try:
        written = {MANIFEST, *json.loads((checkpoint / MANIFEST).read_text())["crc32"]}
    except (OSError, ValueError, KeyError, TypeError):  # nothing tells whose the files are
        return False
    return written.issuperset(files_in(checkpoint))


def crc32(path: Path) -> int | None:
    if not path.is_file():
        return None
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**24):
            checksum = zlib.crc32(block, checksum)
    return checksum
