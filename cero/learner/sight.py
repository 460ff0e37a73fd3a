"""A packed micro-batch as the inputs of a model that sees images."""

from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image

from cero.learner.packing import Packed
from cero.models.vision.encoder import Encoder
from cero.models.vision.vision import Vision

BLANK = Image.new("RGB", (64, 64))


class Sight:
    def __init__(self, model: Any, vision: Vision, encoder: Encoder | None) -> None:
        """Without an `encoder`, the model's own tower makes the features, and so gets a gradient."""
        self._model, self._vision, self._runs_its_tower = model.model, vision, encoder is None
        self._features = encoder.features if encoder else partial(vision.encode, model.model)

    def inputs(self, batch: Packed, rows: int) -> dict[str, Any]:
        inputs = self._vision.model_inputs(batch.token_ids.view(rows, -1), self._features)
        if self._runs_its_tower and "mm_encoder_outputs" not in inputs:
            self._add_an_idle_pass()
        if self._vision.family.has_grid:
            inputs["position_ids"] = self._positions(batch).view(3, rows, -1)
        return inputs

    def _add_an_idle_pass(self) -> None:
        """Under ZeRO every rank must run the same layers in the same order, also one without an image."""
        nothing = 0 * self._vision.encode_pictures(self._model, [BLANK]).sum()

        def add(_module: Any, _inputs: Any, embeddings: torch.Tensor) -> torch.Tensor:
            hook.remove()
            return embeddings + nothing

        hook = self._model.get_input_embeddings().register_forward_hook(add)

    def _positions(self, batch: Packed) -> torch.Tensor:
        token_ids = batch.token_ids.cpu().numpy()
        positions = np.zeros((3, len(token_ids)), np.int64)
        for path in batch.paths:
            positions[:, path] = self._vision.positions(token_ids[path])
        return torch.as_tensor(positions, device=batch.token_ids.device)
