"""Whether a run has had a checkpoint, for the releases that did not record it in run.json."""

from collections.abc import Mapping
from typing import Any

import pyarrow.parquet as pq

from cero.runs import folder as files
from cero.runs.folder import RunFolder

LOGGED = (b"Stopped by a signal, and saved at ", b"Resuming at ")


def shows_traces_of_checkpoints(folder: RunFolder, identity: Mapping[str, Any]) -> bool:
    """For a run whose checkpoints/ holds none."""
    if (folder / files.FINAL).exists():
        return True
    if (folder / files.CHECKPOINTS / "scratch").exists():  # it was killed during its first save
        return False
    return _saved_rollouts(folder) or _saved_during_sft(folder, identity) or _logged_a_save(folder)


def _saved_rollouts(folder: RunFolder) -> bool:
    """This table is written at the start, when no prompt has a rollout, and then only at each save."""
    path = folder / files.PROMPTS
    return path.exists() and any(pq.read_table(path, columns=["rollouts"])["rollouts"].to_pylist())


def _saved_during_sft(folder: RunFolder, identity: Mapping[str, Any]) -> bool:
    """SFT saves every `checkpoint.every_steps` updates, and at its end."""
    rows = folder.read_rows(files.SFT)
    if not rows:
        return False
    every_steps = identity["config"]["checkpoint"]["every_steps"]
    if every_steps is not None and rows[-1]["sft_step"] > every_steps:
        return True
    has_ended = folder.read_rows(files.EVALS) or folder.read_rows(files.SAMPLES)
    return bool(has_ended)


def _logged_a_save(folder: RunFolder) -> bool:
    path = folder / files.LOGS / "rank0.log"
    if not path.exists():
        return False
    log = path.read_bytes()
    return any(message in log for message in LOGGED)
