"""The shapes of the models that the GPU configs name, with no weights and no download."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    Qwen2VLImageProcessorPil,
)

from cero.models.source import ModelSource
from cero.models.vision.encoder import Encoder
from cero.models.vision.families import FAMILIES
from cero.models.vision.vision import Vision


def qwen3(hidden: int, inner: int, layers: int, heads: int, tied: bool = False) -> dict[str, Any]:
    return {
        "model_type": "qwen3",
        "vocab_size": 151_936,
        "hidden_size": hidden,
        "intermediate_size": inner,
        "num_hidden_layers": layers,
        "num_attention_heads": heads,
        "num_key_value_heads": 8,
        "head_dim": 128,
        "tie_word_embeddings": tied,
        "max_position_embeddings": 262_144,
    }


QWEN3_4B = qwen3(2560, 9728, 36, 32, tied=True)
SHAPES = {
    "deepseek-ai/DeepSeek-R1-Distill-Qwen-1.5B": qwen3(1536, 8960, 28, 12)
    | {"model_type": "qwen2", "num_key_value_heads": 2},
    "Qwen/Qwen3-4B-Base": QWEN3_4B,
    "Qwen/Qwen3-4B-Instruct-2507": QWEN3_4B,
    "Qwen/Qwen2.5-Math-7B": qwen3(3584, 18944, 28, 28)
    | {"model_type": "qwen2", "num_key_value_heads": 4, "vocab_size": 152_064},
    "Qwen/Qwen3-14B": qwen3(5120, 17408, 40, 40),
    "Qwen/Qwen3-32B": qwen3(5120, 25600, 64, 64),
    "Qwen/Qwen3-VL-4B-Instruct": {
        "model_type": "qwen3_vl",
        "tie_word_embeddings": True,
        "text_config": QWEN3_4B | {"model_type": "qwen3_vl_text"},
        "vision_config": {
            "depth": 24,
            "hidden_size": 1024,
            "intermediate_size": 4096,
            "out_hidden_size": 2560,
            "deepstack_visual_indexes": [5, 11, 17],
        },
    },
}


def shape_of(path: str, **changes: Any) -> Any:
    return AutoConfig.for_model(**copy.deepcopy(SHAPES[path]) | changes)


def random_model(config: Any, dtype: torch.dtype, attention: Any = None) -> Any:
    """It is made on the GPU, where drawing billions of numbers takes no time."""
    kind = AutoModelForCausalLM if config.get_text_config() is config else AutoModelForImageTextToText
    with torch.device("meta"):
        model = kind.from_config(copy.deepcopy(config), dtype=dtype, attn_implementation=attention)
    model.to_empty(device="cuda")
    model.tie_weights()
    model.initialize_weights()
    return model


class RandomSource(ModelSource):
    def load(self, attention: str | None = None) -> Any:
        return random_model(
            self.whole_config, self.dtype, {"text_config": attention} if self.seen_by else attention
        )


class RandomEncoder(Encoder):
    @cached_property
    def _model(self) -> Any:
        whole = random_model(self._vision.config, self._dtype)
        del whole.model.language_model
        return whole.model.eval().requires_grad_(False)


class NumberedTokens:
    """All that a vision family asks of a tokenizer."""

    def convert_ids_to_tokens(self, ids: int | list[int]) -> str | list[str]:
        return list(map(str, ids)) if isinstance(ids, list) else str(ids)


def random_source(path: str, **changes: Any) -> ModelSource:
    shape, dtype = shape_of(path, **changes), torch.bfloat16
    source = RandomSource(path, shape.get_text_config(), None, [0], dtype)
    if source.config is shape:
        return source
    processor = Qwen2VLImageProcessorPil(patch_size=shape.vision_config.patch_size)
    vision = Vision(FAMILIES[shape.model_type](shape, NumberedTokens(), processor))
    return replace(source, vision=vision, encoder=RandomEncoder(vision, path, dtype, cache_bytes=0))
