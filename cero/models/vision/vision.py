"""What a model needs to see: its images among tokens, their positions, and their features."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image

from cero.errors import TrainingError, UserError
from cero.images.names import NAME_IDS, ImageName, TokenIds, images_among
from cero.images.store import images
from cero.models.vision.families import Family, Placement

REMEMBERED_SIZES = 4096
Features = Callable[[Sequence[ImageName]], torch.Tensor]  # [tokens, width] of these images, end to end


class Vision:
    def __init__(self, family: Family) -> None:
        self.family, self.config = family, family.config
        self._placement = lru_cache(REMEMBERED_SIZES)(family.placement)
        ids = (self.config.image_token_id, getattr(self.config, "video_token_id", None))
        # The model is never let write these. Its next pass would look for a picture to put there.
        self.banned = tuple(
            each for each in ids if each is not None and each < self.config.text_config.vocab_size
        )

    def placement(self, name: ImageName) -> Placement:
        return self._placement(name.width, name.height)

    def token_ids(self, text: str, tokenise: Callable[[str], list[int]]) -> list[int]:
        """The whole text is tokenised at once, as by the model's own processor."""
        pieces = images().split(text)
        names = [piece for piece in pieces if isinstance(piece, ImageName)]
        ids = np.array(tokenise("".join(p if isinstance(p, str) else self.placement(p).text for p in pieces)))
        is_image = ids == self.config.image_token_id
        counts = [self.placement(name).tokens for name in names]
        if min(counts, default=NAME_IDS) < NAME_IDS:
            raise UserError(
                f"an image would have under {NAME_IDS} tokens. Raise the size in model.image_processor."
            )
        if is_image.sum() != sum(counts):
            raise UserError(f"a prompt has the token {self.family.image_token} without an image. Remove it.")
        ids[is_image] = [each for name, count in zip(names, counts, strict=True) for each in name.ids(count)]
        return ids.tolist()

    def positions(self, token_ids: TokenIds) -> NDArray[np.int64]:
        """[3, tokens] of one sequence, under M-RoPE. An image takes as many positions as its longer side has."""
        positions = np.tile(np.arange(len(token_ids)), (3, 1))
        for name, places in images_among(token_ids):
            grid = self.placement(name).grid
            assert grid
            positions[:, places] = positions[0, places[0]] + np.indices((1, *grid)).reshape(3, -1)
            positions[:, places[-1] + 1 :] -= len(places) - max(grid)
        return positions

    def model_inputs(self, token_ids: torch.Tensor, features_of: Features) -> dict[str, Any]:
        """For the whole model's forward pass, from [rows, width] ids."""
        names = [placed.name for placed in images_among(token_ids.flatten().cpu().numpy())]
        features = features_of(names).to(token_ids.device) if names else None
        is_image = token_ids < 0
        inputs = {"input_ids": token_ids.masked_fill(is_image, self.config.image_token_id)}
        return inputs | self.family.model_inputs(features, is_image)

    def encode(self, model: Any, names: Sequence[ImageName]) -> torch.Tensor:
        """As `Features`, by this model's own tower. An image that comes several times is encoded once."""
        distinct = list(dict.fromkeys(names))
        counts = [self.placement(name).tokens for name in distinct]
        features = self.encode_pictures(model, [images().pixels(name) for name in distinct])
        if len(features) != sum(counts):
            raise TrainingError(
                f"the vision tower gave {len(features):,} features for {sum(counts):,} image tokens. The image "
                "processor does not fit the model: check model.image_processor."
            )
        by_name = dict(zip(distinct, features.split(counts), strict=True))
        return torch.cat([by_name[name] for name in names])

    def encode_pictures(self, model: Any, pictures: Sequence[Image.Image]) -> torch.Tensor:
        pixels = [
            self.family.processor(images=[each], return_tensors="pt").to(model.device) for each in pictures
        ]
        return self.family.encode(model, pixels)
