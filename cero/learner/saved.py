"""A checkpoint's model, read without ranks, an optimizer or the ZeRO stage that wrote it."""

from pathlib import Path
from typing import Any

import torch

from cero.config import Config
from cero.errors import UserError
from cero.learner.lora import Adapters
from cero.learner.weights_only import weights_only, zero_records
from cero.learner.zero import CHECKPOINT_TAG
from cero.models.source import ModelSource
from cero.models.vision.families import is_in_a_frozen_tower


def adapted_weights(config: Config, source: ModelSource) -> dict[str, torch.Tensor]:
    """The model's, with the adapters of `lora.start_from` merged in."""
    model = source.load().requires_grad_(False)
    adapters = Adapters(model, config)
    adapters.start_from(str(config.lora.start_from))
    return dict(adapters.merged(model.state_dict().items()))


def saved_model(checkpoint: Path, config: Config, source: ModelSource) -> tuple[Any, dict[str, torch.Tensor]]:
    """The model, and its weights with any adapters merged in."""
    model = source.load().requires_grad_(False)
    adapters = Adapters(model, config) if config.lora.rank else None
    saved = _read(checkpoint)
    weights = model.state_dict()
    trained = [name for name in weights if not adapters or ".lora_" in name]
    trained = [name for name in trained if not is_in_a_frozen_tower(name, model.config, config.model)]
    if wrong := [name for name in trained if name not in saved or saved[name].shape != weights[name].shape]:
        raise UserError(
            f"{checkpoint} does not fit {config.model.path}: see {wrong[0]}. Restore the model that the run began with."
        )
    for name in trained:
        weights[name].copy_(saved[name].contiguous())
    return model, dict(adapters.merged(weights.items())) if adapters else weights


def _read(checkpoint: Path) -> dict[str, Any]:
    whole = checkpoint / CHECKPOINT_TAG / "mp_rank_00_model_states.pt"
    if whole.exists():  # below stage 3, every rank has all the weights
        with weights_only(checkpoint):
            return torch.load(whole, map_location="cpu", weights_only=True, mmap=True)["module"]
    from deepspeed.utils.zero_to_fp32 import get_fp32_state_dict_from_zero_checkpoint as gather

    with weights_only(checkpoint, zero_records()):
        return gather(str(checkpoint), tag=CHECKPOINT_TAG, exclude_frozen_parameters=True, lazy_mode=True)
