"""Writing a Hugging Face folder from a stream of weights, of which one file's worth is in memory at a time."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from safetensors import safe_open
from transformers import GenerationConfig
from transformers.utils import GENERATION_CONFIG_NAME

Weights = Iterable[tuple[str, torch.Tensor]]
SHARD_BYTES = 4 * 2**30
WHOLE = "model.safetensors"


@contextmanager
def saving_generation_config(model: Any, generation: Any, folder: Path) -> Iterator[None]:
    """Around a save of the model. transformers loads settings that it refuses to save, such as a lone top_p."""
    with patch.object(model, "generation_config", GenerationConfig()):
        yield
    generation.to_json_file(folder / GENERATION_CONFIG_NAME)


def by_layer(weights: Weights) -> Iterator[dict[str, torch.Tensor]]:
    """On disk a layer's weights may be fused or split, so they can only be converted together."""
    for _, layer in groupby(weights, key=lambda pair: re.sub(r"(\.\d+\.).*", r"\1", pair[0])):
        yield dict(layer)


def save_in_shards(model: Any, weights: Weights, folder: Path) -> None:
    tied = model.get_expanded_tied_weights_keys(all_submodels=True)
    files: list[Path] = []
    size = 0
    for shard in _shards((name, weight.cpu()) for name, weight in weights if name not in tied):
        size += sum(weight.nbytes for weight in shard.values())
        model.save_pretrained(folder, state_dict=shard, max_shard_size=2**62)
        files.append((folder / WHOLE).rename(folder / f"{len(files)}.part"))
        shard.clear()
    if len(files) == 1:
        files[0].rename(folder / WHOLE)
        return
    places: dict[str, str] = {}
    for number, file in enumerate(files, 1):
        name = f"model-{number:05d}-of-{len(files):05d}.safetensors"
        with safe_open(file.rename(folder / name), "pt") as tensors:
            places |= dict.fromkeys(tensors.keys(), name)
    index = {"metadata": {"total_size": size}, "weight_map": places}
    (folder / f"{WHOLE}.index.json").write_text(json.dumps(index, indent=2))


def _shards(weights: Weights) -> Iterator[dict[str, torch.Tensor]]:
    shard: dict[str, torch.Tensor] = {}
    for layer in by_layer(weights):
        shard |= layer
        if sum(weight.nbytes for weight in shard.values()) >= SHARD_BYTES:
            yield shard
            shard = {}
    if shard:
        yield shard
