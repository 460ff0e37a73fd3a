"""What is known about each prompt before a run: an earlier run's posteriors, or given pass rates."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cero.allocation.arrays import Floats
from cero.config.allocator import AllocatorConfig
from cero.errors import UserError

COLUMNS = ["id", "posterior_a", "posterior_b"]
logger = logging.getLogger("cero")


def initial_evidence(
    config: AllocatorConfig, prompt_ids: Sequence[str], pass_rates: Sequence[float | None] | None
) -> Floats:
    """[prompt, 2] successes and failures. Where an earlier run knows a prompt, it overrides the pass rate."""
    evidence = np.zeros((len(prompt_ids), 2))
    if pass_rates is not None:
        evidence = config.warm_start_rollouts * _outcome_shares(pass_rates, prompt_ids)
    if config.warm_start is not None:
        posteriors = _earlier_posteriors(Path(config.warm_start).expanduser(), prompt_ids)
        # The posterior, unlike the raw counts, holds the earlier run's forgetting and its own warm start.
        earlier = np.maximum(posteriors - config.prior, 0)
        rollouts = earlier.sum(axis=1, keepdims=True)
        capped = earlier * config.warm_start_rollouts / np.maximum(rollouts, config.warm_start_rollouts)
        evidence = np.where(rollouts > 0, capped, evidence)
    return evidence


def _outcome_shares(pass_rates: Sequence[float | None], prompt_ids: Sequence[str]) -> Floats:
    if len(pass_rates) != len(prompt_ids):
        raise UserError(f"{len(pass_rates):,} pass rates for {len(prompt_ids):,} prompts. Give one for each.")
    rates = np.array(pass_rates, dtype=float)  # None becomes NaN
    if len(outside := np.flatnonzero((rates < 0) | (rates > 1))):
        raise UserError(
            f"prompt {prompt_ids[outside[0]]!r} has a pass rate of {rates[outside[0]]:g}. "
            "Give pass rates as shares from 0 to 1."
        )
    known = int(np.isfinite(rates).sum())
    if not known:
        raise UserError("no prompt has a pass rate to start from. Check data.pass_rate_column.")
    logger.info("Warm start: %s of %s prompts have a pass rate.", f"{known:,}", f"{len(rates):,}")
    return np.nan_to_num(np.stack([rates, 1 - rates], axis=1))


def _earlier_posteriors(path: Path, prompt_ids: Sequence[str]) -> Floats:
    """[prompt, 2] a and b, both 0 for a prompt that the earlier run did not have."""
    path = path / "prompts.parquet" if path.is_dir() else path
    ids, posteriors = _read_posteriors(path)
    row_of = {prompt_id: row for row, prompt_id in enumerate(ids)}
    rows = np.array([row_of.get(prompt_id, -1) for prompt_id in prompt_ids])
    matched = int((rows >= 0).sum())
    if not matched:
        raise UserError(
            f"allocator.warm_start: none of the {len(rows):,} training prompts is in {path}. "
            "Name a run on the same problems."
        )
    logger.info("Warm start: %s of %s prompts matched in %s.", f"{matched:,}", f"{len(rows):,}", path)
    return np.where(rows[:, None] >= 0, posteriors[rows], 0)


def _read_posteriors(path: Path) -> tuple[list[str], Floats]:
    import pyarrow as pa  # only a warm start pays for this import
    import pyarrow.parquet as pq

    fix = "Name the folder of an earlier run, or its prompts.parquet."
    if not path.is_file():
        raise UserError(f"allocator.warm_start: there is no file {path}. {fix}")
    try:
        with pq.ParquetFile(path) as file:
            table = file.read(columns=COLUMNS)
        if missing := [name for name in COLUMNS if name not in table.column_names]:
            raise UserError(f"allocator.warm_start: {path} has no column {', '.join(missing)}. {fix}")
        ids = table["id"].cast(pa.string()).to_pylist()
        posteriors = np.stack([table[name].cast(pa.float64()).to_numpy() for name in COLUMNS[1:]], axis=1)
    except (OSError, pa.ArrowException) as error:
        raise UserError(f"allocator.warm_start: cannot read {path} ({error}). {fix}") from error
    if not (np.isfinite(posteriors) & (posteriors > 0)).all():
        raise UserError(f"allocator.warm_start: {path} has a posterior that is not a positive number. {fix}")
    return ids, posteriors
