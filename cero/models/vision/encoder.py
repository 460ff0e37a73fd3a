"""A copy of the vision tower, with a cache of its features. The sampler and the learner share it."""

import copy
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from transformers import AutoModelForImageTextToText

from cero.images.names import ImageName
from cero.models.cpu_products import use_fastest_products
from cero.models.saving import Weights
from cero.models.vision.families import is_in_the_tower
from cero.models.vision.vision import Vision


class Encoder:
    """It is never sharded, so each rank may encode what it likes, when it likes."""

    def __init__(self, vision: Vision, path: str, dtype: torch.dtype, cache_bytes: float) -> None:
        self._vision, self._path, self._dtype, self._cache_bytes = vision, path, dtype, cache_bytes
        self._cache: OrderedDict[ImageName, torch.Tensor] = OrderedDict()  # in host memory
        self._cached_bytes = 0
        self.encoded = 0  # images so far

    def features(self, names: Sequence[ImageName]) -> torch.Tensor:
        return torch.cat([self.features_of(name) for name in names])

    @torch.no_grad()
    def features_of(self, name: ImageName) -> torch.Tensor:
        """Each image is encoded alone, so that its rounding does not depend on what the cache holds."""
        if name in self._cache:
            self._cache.move_to_end(name)
            return self._cache[name]
        features = self._cache[name] = self._vision.encode(self._model, [name]).cpu()
        self.encoded += 1
        self._cached_bytes += features.nbytes
        while self._cached_bytes > self._cache_bytes:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        return features

    def taking_its_own(self, weights: Weights) -> Iterator[tuple[str, torch.Tensor]]:
        """Passes on all but the tower's weights. If one of those has changed, the cache is emptied."""
        own = {f"model.{name}": weight for name, weight in self._model.state_dict().items()}
        for name, weight in weights:
            if not is_in_the_tower(name, self._vision.config):
                yield name, weight
            elif not torch.equal(own[name], weight.to(own[name])):
                own[name].copy_(weight)
                self._cache.clear()
                self._cached_bytes = 0

    @cached_property
    def _model(self) -> Any:
        config = copy.deepcopy(self._vision.config)
        config.text_config.num_hidden_layers = 0
        whole = AutoModelForImageTextToText.from_pretrained(
            self._path, config=config, dtype=self._dtype, trust_remote_code=False, weights_only=True
        )
        for name, _ in list(whole.model.named_children()):
            if not is_in_the_tower(f"model.{name}", config):
                delattr(whole.model, name)
        device = torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else "cpu"
        use_fastest_products(whole.model)
        return whole.model.to(device).eval().requires_grad_(False)
