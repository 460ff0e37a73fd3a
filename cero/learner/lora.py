"""Low-rank adapters through peft, and the merged weights that the sampler and `final/` get."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from transformers.pytorch_utils import Conv1D

from cero.config import Config
from cero.config.learner import ALL_LINEAR
from cero.errors import UserError
from cero.models.adapter_folder import PREFIX, read_adapters
from cero.models.vision.families import FAMILIES, is_in_a_frozen_tower
from cero.models.wrappers import name_in_text_model

ADAPTER = "default"
# Their kernels read these weights without calling the layer, so an adapter there would do nothing.
MAMBA, MAMBA_BYPASSED = (
    ("falcon_h1", "falcon_mamba", "mamba", "mamba2", "nemotron_h"),
    (".out_proj", ".dt_proj"),
)
Weights = Iterable[tuple[str, torch.Tensor]]


def target_layers(model: Any, config: Config) -> dict[str, Any]:
    """By name. `model` may be an outline."""
    head, bypassed = model.get_output_embeddings(), MAMBA_BYPASSED * (model.config.model_type in MAMBA)
    linear = {
        name: layer
        for name, layer in model.named_modules()
        if _is_linear(layer) and layer is not head and not name.endswith(bypassed)
        if not is_in_a_frozen_tower(name, model.config, config.model)
    }
    chosen: dict[str, Any] = {}
    for target in config.lora.targets:
        found = {n: m for n, m in linear.items() if _is_named(n, target)}
        if not found:
            names = ", ".join(sorted({name.rpartition(".")[2] for name in linear}))
            tower = " A layer of the vision tower needs model.train_vision=true." * (
                model.config.model_type in FAMILIES
            )
            raise UserError(
                f"lora.targets: the model has no linear layer {target!r}. Choose from: {names}.{tower}"
            )
        chosen |= found
    return chosen


def _is_named(name: str, target: str) -> bool:
    return target == ALL_LINEAR or any(
        f".{each}".endswith(f".{target}") for each in (name, name_in_text_model(name))
    )


def _is_linear(layer: torch.nn.Module) -> bool:
    """A router or a grouped product may be a Linear by class, and return something else."""
    if not isinstance(layer, torch.nn.Linear) or type(layer).forward is torch.nn.Linear.forward:
        return isinstance(layer, torch.nn.Linear | Conv1D)
    with torch.device("meta"):
        weights = {"weight": torch.empty(layer.out_features, layer.in_features)}
        weights |= {} if layer.bias is None else {"bias": torch.empty(layer.out_features)}
        try:
            output = torch.func.functional_call(layer, weights, torch.empty(3, layer.in_features))
        except RuntimeError:  # it wants its input in another shape
            return False
    return getattr(output, "shape", None) == (3, layer.out_features)


class Adapters:
    """Adds adapters to `model` in place, and freezes the rest of it."""

    def __init__(self, model: Any, config: Config) -> None:
        import peft

        lora, targets = config.lora, target_layers(model, config)
        assert lora.rank is not None
        settings = peft.LoraConfig(
            r=lora.rank,
            lora_alpha=lora.alpha or 2 * lora.rank,
            target_modules=list(targets),
            fan_in_fan_out=any(isinstance(layer, Conv1D) for layer in targets.values()),
            task_type="CAUSAL_LM",
        )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(config.seed)
            # In the model's own type: ZeRO holds the float32 copies that the optimizer works on.
            self._peft = peft.get_peft_model(model, settings, autocast_adapter_dtype=False)
        self._layers = {name: model.get_submodule(name) for name in targets}

    def start_from(self, folder: str) -> None:
        """Takes the weights of adapters that peft saved."""
        saved = read_adapters(Path(folder).expanduser())
        for path, layer in self._layers.items():
            for part in ("lora_A", "lora_B"):
                own, weight = (
                    getattr(layer, part)[ADAPTER].weight,
                    saved.get(f"{name_in_text_model(path)}.{part}.weight"),
                )
                if weight is None or weight.shape != own.shape:
                    raise UserError(
                        f"the adapters in {folder} do not fit the model at {path}. Give their own base."
                    )
                own.data.copy_(weight)

    @contextmanager
    def switched_off(self) -> Iterator[None]:
        """The starting model. The adapters still run, times 0, so that ZeRO-3 sees its usual order of layers."""
        scales = [(layer, layer.scaling[ADAPTER]) for layer in self._layers.values()]
        for layer, _ in scales:
            layer.scaling[ADAPTER] = 0.0
        try:
            yield
        finally:
            for layer, scale in scales:
                layer.scaling[ADAPTER] = scale

    def merged(self, weights: Weights) -> Iterator[tuple[str, torch.Tensor]]:
        """From the adapted model's weights, those of a plain model that computes the same."""
        waiting: dict[str, torch.Tensor] = {}
        for name, weight in weights:
            if ".lora_" not in name and not name.endswith(".base_layer.weight"):
                yield name.replace(".base_layer.", "."), weight
                continue
            waiting[name] = weight
            path = name.partition(".lora_")[0].removesuffix(".base_layer.weight")
            parts = [
                f"{path}.{part}.weight" for part in ("base_layer", f"lora_A.{ADAPTER}", f"lora_B.{ADAPTER}")
            ]
            if all(part in waiting for part in parts):
                base, down, up = map(waiting.pop, parts)
                layer = self._layers[path]
                change = layer.scaling[ADAPTER] * (up.float() @ down.float())
                exact = (change.T if layer.fan_in_fan_out else change) + base
                yield f"{path}.weight", exact if base.dtype == torch.float32 else round_fairly(exact, path)

    def save(self, weights: Mapping[str, torch.Tensor], folder: Path) -> None:
        """`weights` holds at least the adapters' own."""
        named = {PREFIX + name: weight for name, weight in weights.items()}
        self._peft.save_pretrained(folder, state_dict=named, save_embedding_layers=False)


def round_fairly(exact: torch.Tensor, name: str) -> torch.Tensor:
    """From float32 to bfloat16, up or down at random, so that the mean is exact.

    To the nearest value, an update under 0.2% of its weight would vanish. The lots depend on the name alone, so
    all ranks and all steps round alike.
    """
    lots = torch.Generator(exact.device).manual_seed(zlib.crc32(name.encode()))
    noise = torch.randint(1 << 16, exact.shape, generator=lots, device=exact.device, dtype=torch.int32)
    return (
        noise.add_(exact.contiguous().view(torch.int32))
        .bitwise_and_(-(1 << 16))
        .view(torch.float32)
        .bfloat16()
    )
