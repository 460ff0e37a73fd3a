"""The model that a run began with. Adapters and a KL term mean something else on any other."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cero.config import Config
from cero.errors import UserError
from cero.models.builtin import LOCAL_TINY, TINY, is_at_hand
from cero.models.smollm2 import ON_THE_HUB, PACKED
from cero.models.source import ModelSource

FINGERPRINT = "base_fingerprint.txt"
SHIPPED = "shipped_weights"  # in a run's identity. Without it, builtin:tiny was trained on the user's machine


def leans_on_base(config: Config) -> bool:
    return bool(config.lora.rank or config.loss.kl_coefficient)


def record_base(checkpoint: Path, config: Config, source: ModelSource) -> None:
    if leans_on_base(config):
        (checkpoint / FINGERPRINT).write_text(source.fingerprint)


def require_same_base(checkpoint: Path | None, config: Config, source: ModelSource) -> None:
    """It also fixes the fingerprint that later checkpoints record, before the files can change."""
    if not leans_on_base(config):
        return
    now = source.fingerprint
    if checkpoint and (path := checkpoint / FINGERPRINT).exists() and (before := path.read_text()) != now:
        raise UserError(
            f"{checkpoint} was trained from other weights than those now in {config.model.path}: their "
            f"fingerprint was {before} and is {now}. Restore the model that the run began with, or start a new run."
        )


def with_own_copy(config: Config, identity: Mapping[str, Any] | None) -> Config:
    """The config by which to open the model of the run with this identity."""
    if identity is None or identity.get(SHIPPED) or config.model.path != TINY:
        return config
    if leans_on_base(config) and not is_at_hand(LOCAL_TINY):
        raise UserError(
            f"this run's adapters or KL term need the copy of {TINY} that was trained on its machine, which is not "
            "here. Bring cero/tiny-1 from that machine's cache folder, or set XDG_CACHE_HOME to that folder. On the "
            f"same kind of CPU, `cero-train --config tiny.yaml --dry-run model.path={LOCAL_TINY}` makes it again."
        )
    return _with_model(config, LOCAL_TINY)


def with_packed_smollm2(config: Config, identity: Mapping[str, Any] | None) -> Config:
    """The demo's config names the hub's model, so a run that it began on the 4-bit copy would be refused."""
    if identity is None or (identity["config"]["model"]["path"], config.model.path) != (PACKED, ON_THE_HUB):
        return config
    logging.getLogger("cero").warning(
        f"This run began on {PACKED}, and stays on it. Set another output_dir to train {ON_THE_HUB}."
    )
    return _with_model(config, PACKED)


def _with_model(config: Config, path: str) -> Config:
    return config.model_copy(update={"model": config.model.model_copy(update={"path": path})})
