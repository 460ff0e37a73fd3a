"""How each family of vision-language models writes an image among tokens, and takes its features."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
import transformers
from transformers.modeling_outputs import BaseModelOutputWithPooling

from cero.config.learner import ModelConfig

Pixels = Sequence[Any]  # what the image processor gave for each image


class Placement(NamedTuple):
    text: str  # that stands for the image, with an image token for each of its features
    tokens: int
    grid: tuple[int, int] | None = None  # its rows and columns, where positions have three axes (M-RoPE)


class Family(ABC):
    tower: ClassVar[tuple[str, ...]]  # the modules that make features, with the projector
    image_processor: ClassVar[str]  # on Pillow, so that torchvision is not needed
    has_grid: ClassVar[bool] = False

    def __init__(self, config: Any, tokenizer: Any, processor: Any) -> None:
        self.config, self.tokenizer, self.processor = config, tokenizer, processor
        self.image_token: str = tokenizer.convert_ids_to_tokens(config.image_token_id)

    @property
    @abstractmethod
    def placeholder(self) -> str:
        """What the chat template writes for an image."""

    @abstractmethod
    def placement(self, width: int, height: int) -> Placement: ...

    @abstractmethod
    def encode(self, model: Any, pixels: Pixels) -> torch.Tensor:
        """[tokens, width] for all the images end to end, from one call of the tower."""

    def tokens_for(self, pixels: Any) -> int:
        """How many features the tower would make of one image. 0 if it would not take it."""
        tiles, side = pixels["pixel_values"], self.config.vision_config.image_size
        return self.tokens_a_tile * tiles.shape[:-3].numel() if tiles.shape[-2:] == (side, side) else 0

    @property
    def tokens_a_tile(self) -> int:
        return self.config.mm_tokens_per_image

    def model_inputs(self, features: torch.Tensor | None, is_image: torch.Tensor) -> dict[str, Any]:
        """What the model's forward pass takes in the place of pixels."""
        if features is None:
            return {}
        return {"mm_encoder_outputs": {"image": self._as_output(features)}}

    def _as_output(self, features: torch.Tensor) -> Any:
        return BaseModelOutputWithPooling(pooler_output=features[:, None])


class Idefics(Family):
    """SmolVLM. An image may be cut into tiles, which a small copy of the whole follows."""

    tower = ("model.vision_model", "model.connector")
    image_processor = "Idefics3ImageProcessorPil"

    @property
    def placeholder(self) -> str:
        return self.image_token

    def placement(self, width: int, height: int) -> Placement:
        _, rows, columns = self.processor.get_number_of_image_patches(height, width, {})
        text = self._writer.replace_image_token({"rows": [[rows]], "cols": [[columns]]}, 0)
        return Placement(text, text.count(self.image_token))

    def encode(self, model: Any, pixels: Pixels) -> torch.Tensor:
        tiles = torch.cat([each["pixel_values"] for each in pixels], dim=1)
        return model.get_image_features(tiles, return_dict=True).pooler_output.flatten(0, 1)

    @property
    def tokens_a_tile(self) -> int:
        tower = self.config.vision_config
        return (tower.image_size // tower.patch_size // self.config.scale_factor) ** 2

    @cached_property
    def _writer(self) -> Any:
        # It adds special tokens to the tokenizer that it is given.
        return transformers.Idefics3Processor(
            self.processor, copy.deepcopy(self.tokenizer), self.tokens_a_tile
        )


class Qwen(Family):
    tower = ("model.visual",)
    image_processor = "Qwen2VLImageProcessorPil"
    has_grid = True

    @property
    def placeholder(self) -> str:
        return self._framed(1)

    def placement(self, width: int, height: int) -> Placement:
        from transformers.models.qwen2_vl.image_processing_pil_qwen2_vl import smart_resize

        limits, side = self.processor.size, self.processor.patch_size * self.processor.merge_size
        height, width = smart_resize(height, width, side, limits["shortest_edge"], limits["longest_edge"])
        rows, columns = height // side, width // side
        return Placement(self._framed(rows * columns), rows * columns, (rows, columns))

    def encode(self, model: Any, pixels: Pixels) -> torch.Tensor:
        """Qwen3-VL also feeds features to its first layers. They follow in each row, as vLLM takes them."""
        patches, grids = (
            torch.cat([each[key] for each in pixels]) for key in ("pixel_values", "image_grid_thw")
        )
        output = model.get_image_features(patches, grids, return_dict=True)
        levels = [output.pooler_output, *(getattr(output, "deepstack_features", None) or ())]
        return torch.cat([torch.cat(level) for level in levels], dim=1)

    def tokens_for(self, pixels: Any) -> int:
        tower = self.config.vision_config
        is_in_its_patches = self.processor.patch_size == tower.patch_size
        return len(pixels["pixel_values"]) // tower.spatial_merge_size**2 if is_in_its_patches else 0

    def _as_output(self, features: torch.Tensor) -> Any:
        first, *deeper = features.split(self.config.text_config.hidden_size, dim=1)
        output = BaseModelOutputWithPooling(pooler_output=(first,))
        output.deepstack_features = [(level,) for level in deeper]
        return output

    def _framed(self, tokens: int) -> str:
        ids = [self.config.vision_start_token_id, self.config.vision_end_token_id]
        start, end = self.tokenizer.convert_ids_to_tokens(ids)
        return start + self.image_token * tokens + end


class Gemma(Family):
    """An image's tokens attend to one another in both directions."""

    tower = ("model.vision_tower", "model.multi_modal_projector")
    image_processor = "Gemma3ImageProcessorPil"

    @property
    def placeholder(self) -> str:
        return self.tokenizer.convert_ids_to_tokens(self.config.boi_token_index)

    def placement(self, width: int, height: int) -> Placement:
        tokens, end = self.config.mm_tokens_per_image, self.config.eoi_token_index
        closing = self.tokenizer.convert_ids_to_tokens(end)
        return Placement(f"\n\n{self.placeholder}{self.image_token * tokens}{closing}\n\n", tokens)

    def encode(self, model: Any, pixels: Pixels) -> torch.Tensor:
        batch = torch.cat([each["pixel_values"] for each in pixels]).to(model.dtype)
        return model.get_image_features(batch, return_dict=True).pooler_output.flatten(0, 1)

    def model_inputs(self, features: torch.Tensor | None, is_image: torch.Tensor) -> dict[str, Any]:
        return super().model_inputs(features, is_image) | {"token_type_ids": is_image.long()}


# By model type. Each is let in by a test.
FAMILIES: dict[str, type[Family]] = {
    "idefics3": Idefics,
    "smolvlm": Idefics,
    "qwen2_5_vl": Qwen,
    "qwen3_vl": Qwen,
    "qwen3_5": Qwen,
    "gemma3": Gemma,
}
ALSO_FOR_TEXT = ("gemma3", "qwen3_5")  # whose text model can be trained by itself


def is_in_the_tower(name: str, model_config: Any) -> bool:
    """For a module's name or a weight's."""
    family = FAMILIES.get(model_config.model_type)
    return family is not None and f"{name}.".startswith(tuple(f"{module}." for module in family.tower))


def is_in_a_frozen_tower(name: str, model_config: Any, config: ModelConfig) -> bool:
    return not config.train_vision and is_in_the_tower(name, model_config)
