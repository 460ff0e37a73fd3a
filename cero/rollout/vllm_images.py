"""Images in vLLM. It runs the text model alone, and asks our encoder for each image's features.

So the learner has the very features that the sampler had, and no image is processed or encoded twice.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch

from cero.images.names import NAME_IDS, ImageName, images_among
from cero.models.vision.encoder import Encoder
from cero.models.vision.vision import Vision

OPTIONS = {
    "skip_mm_profiling": True,
    "mm_processor_cache_gb": 0,
    "limit_mm_per_prompt": {"video": 0},
}


def without_a_processor(context: int) -> AbstractContextManager[object]:
    """Around vLLM's start. Its own would need a tokenizer and torchvision, only to find the largest image."""
    from vllm.multimodal import MULTIMODAL_REGISTRY

    info = SimpleNamespace(
        supported_mm_limits={"image": None},
        allowed_mm_limits={"image": context},
        skip_prompt_length_check=False,
        ctx=SimpleNamespace(model_config=SimpleNamespace(max_model_len=context)),
        get_mm_max_tokens_per_item=lambda **_: {"image": context},
    )
    return patch.object(MULTIMODAL_REGISTRY, "create_processor", lambda *_, **__: SimpleNamespace(info=info))


def use_encoder(encoder: Encoder, device: torch.device, model: Any) -> None:
    """`model` is vLLM's own."""

    def embed_multimodal(names: torch.Tensor, **_: Any) -> list[torch.Tensor]:
        return [encoder.features_of(ImageName.from_ids(ids)).to(device) for ids in names.tolist()]

    model.embed_multimodal = embed_multimodal


def engine_input(token_ids: Sequence[int], vision: Vision | None) -> dict[str, Any]:
    """Ready as it is: `LLM.generate` would expand its image tokens a second time."""
    placed = images_among(token_ids) if vision else []
    if not (vision and placed):
        return {"type": "token", "prompt_token_ids": token_ids}
    from vllm.multimodal.inputs import MultiModalFieldConfig, MultiModalKwargsItems, PlaceholderRange

    fields = {"names": torch.tensor([name.ids(NAME_IDS) for name, _ in placed])}
    if vision.family.has_grid:
        merged = vision.config.vision_config.spatial_merge_size
        grids = torch.tensor([vision.placement(name).grid for name, _ in placed]) * merged
        fields["image_grid_thw"] = torch.nn.functional.pad(grids, (1, 0), value=1)
    ranges = []
    for _, places in placed:
        start, end = int(places[0]), int(places[-1]) + 1
        is_embed = None if len(places) == end - start else torch.tensor(token_ids[start:end]) < 0
        ranges.append(PlaceholderRange(start, end - start, is_embed))
    image_token = vision.config.image_token_id
    return {
        "type": "multimodal",
        "prompt_token_ids": [image_token if token < 0 else token for token in token_ids],
        "mm_kwargs": MultiModalKwargsItems.from_hf_inputs(
            fields, dict.fromkeys(fields, MultiModalFieldConfig.batched("image", keep_on_cpu=True))
        ),
        "mm_hashes": {"image": [name.mark for name, _ in placed]},  # which the prefix cache goes by
        "mm_placeholders": {"image": ranges},
    }
