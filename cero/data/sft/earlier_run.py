"""The successes of an earlier run, as rows. Nothing here opens its evaluations."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cero.data.problems import counted
from cero.data.sft.findings import Findings
from cero.data.sources import Source, local_path, refuse_options
from cero.data.table import Table
from cero.errors import UserError
from cero.images.decoding import ImageError
from cero.images.names import ImageName
from cero.images.store import ImageStore, images
from cero.runs import folder as files
from cero.runs.folder import RunFolder
from cero.runs.migration.successes import sampled_successes


def open_run(source: Source, findings: Findings) -> Table | None:
    """None if the source is no run."""
    path = local_path(source.location)
    of_evaluation = next((p.parent for p in (path, path.parent) if p.name == files.EVAL_SAMPLES), None)
    run = path.parent if path.name == files.SAMPLES else of_evaluation
    if run and _is_run(run):
        raise UserError(f"{path} holds a run's failures or its evaluation. Give the run's folder, {run}.")
    if not _is_run(path):
        return None
    refuse_options(source, list(type(source.options).model_fields), "a run's folder")
    folder = RunFolder(path)
    whole = folder.read_rows(files.SUCCESSES)
    too_long: list[int] = []
    sampled = list(sampled_successes(folder, whole[0]["step"] if whole else None, too_long))
    _adopt_images([*sampled, *whole], folder)
    if too_long:
        findings.left_out[
            f"the run has no {files.SUCCESSES} for this step, and {files.SAMPLES} shortened the text"
        ] = too_long
    if not (whole or sampled or findings.left_out):
        raise UserError(
            f"the run {path} has no success on record. A success is a reward of at least its "
            "reward.success_threshold. Give another run."
        )
    if sampled:
        findings.notes.append(
            f"{counted(len(sampled), 'example')} from {files.SAMPLES}, which keeps only some rollouts of a group"
        )
    return Table(str(path), "a run's successes", [], iter([*sampled, *enumerate(whole, 1)]), "line")


def _adopt_images(rows: Sequence[Any], folder: RunFolder) -> None:
    theirs = ImageStore(folder / files.IMAGES, 1)
    names = (piece for row in rows for piece in theirs.split(json.dumps(row)) if isinstance(piece, ImageName))
    try:
        for name in names:
            if images().adopt(name, [folder / files.IMAGES]) != name:
                raise ImageError("an image is over data.max_image_pixels. Give that key the run's own value")
    except ImageError as error:
        raise UserError(f"in the run {folder.path}, {error}.") from error


def run_files(source: Source) -> list[Path]:
    """Those that hold its successes, if the source is a run."""
    path = local_path(source.location)
    return list(filter(Path.exists, [path / files.SUCCESSES, path / files.SAMPLES])) if _is_run(path) else []


def _is_run(path: Path) -> bool:
    return all(os.path.isfile(path / name) for name in (files.CONFIG, files.SAMPLES))  # noqa: PTH113
