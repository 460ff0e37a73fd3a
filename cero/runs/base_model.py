"""The model that a run began with. Adapters, a KL term and a frozen tower mean something else on any other."""

from pathlib import Path

from cero.config import Config
from cero.errors import UserError
from cero.models.source import ModelSource

FINGERPRINT = "base_fingerprint.txt"


def leans_on_base(config: Config) -> bool:
    has_a_frozen_tower = config.model.images and not config.model.train_vision
    return bool(config.lora.rank or config.loss.kl_coefficient or has_a_frozen_tower)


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
