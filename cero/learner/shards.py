"""Where each element of a trained weight lies in DeepSpeed's optimizers, and in the files that they write."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from cero.errors import TrainingError
from cero.learner.weights_only import weights_only, zero_records

WEIGHT, MOMENTS = "weight", ("exp_avg", "exp_avg_sq")
Shapes = Mapping[str, torch.Size]
Tensors = Mapping[str, torch.Tensor]


@dataclass(frozen=True)
class Layout:
    ranks: int
    stage: int
    offload: bool

    @staticmethod
    def of(ranks: int, deepspeed_settings: Mapping[str, Any]) -> "Layout":
        zero = deepspeed_settings["zero_optimization"]
        return Layout(ranks, zero["stage"], "offload_optimizer" in zero)


@dataclass(frozen=True)
class Fragment:
    """The elements from `start` to `stop` of a flattened weight, in float32, and of Adam's moments if it has any."""

    name: str
    start: int
    stop: int
    views: Tensors

    def fill_from(self, other: "Fragment") -> None:
        """Takes the elements that the two have in common."""
        start, stop = max(self.start, other.start), min(self.stop, other.stop)
        for kind, view in other.views.items() if start < stop else ():
            own = self.views[kind][start - self.start : stop - self.start]
            own.copy_(view[start - other.start : stop - other.start])


def fragments(
    layout: Layout, rank: int, shapes: Shapes, master: torch.Tensor, adam: Tensors
) -> Iterator[Fragment]:
    """What `master`, one of the tensors that Adam updates on `rank`, holds of the weights with these shapes."""
    flat = {WEIGHT: master.detach(), **{kind: adam[kind] for kind in MOMENTS if adam}}
    sizes = {name: shape.numel() for name, shape in shapes.items()}
    spans = _each_weight_split if layout.stage == 3 else _all_weights_split
    for name, start, stop, offset in spans(sizes, rank, layout.ranks):
        if start < stop:
            views = {kind: each.view(-1).narrow(0, offset, stop - start) for kind, each in flat.items()}
            yield Fragment(name, start, stop, views)


def _all_weights_split(
    sizes: Mapping[str, int], rank: int, ranks: int
) -> Iterator[tuple[str, int, int, int]]:
    """Below stage 3 the weights lie end to end, and are cut into equal shares of even length."""
    share = 2 * math.ceil(sum(sizes.values()) / (2 * ranks))
    offset = -rank * share
    for name, size in sizes.items():
        yield name, max(0, -offset), min(size, share - offset), max(0, offset)
        offset += size


def _each_weight_split(
    sizes: Mapping[str, int], rank: int, ranks: int
) -> Iterator[tuple[str, int, int, int]]:
    """At stage 3 each weight is padded and cut into equal shares, and a rank's shares lie end to end."""
    offset = 0
    for name, size in sizes.items():
        share = math.ceil(size / ranks)
        yield name, rank * share, min(size, (rank + 1) * share), offset
        offset += share


@dataclass(frozen=True)
class SavedState:
    shapes: Shapes
    fragments: Mapping[str, list[Fragment]]
    steps: float | None  # None before Adam's first step


class SavedShards:
    """DeepSpeed's files in a checkpoint. They are memory-mapped, so only what is copied out of them is read."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        whole = folder / "mp_rank_00_model_states.pt"
        path = whole if whole.exists() else folder / f"zero_pp_rank_0_{whole.name}"
        if not path.exists():
            raise TrainingError(f"there is no saved model to load in {folder}.")
        self._model = _mapped(path)
        self.layout = Layout.of(self._model["dp_world_size"], self._model["ds_config"])

    def buffers(self) -> Tensors:
        return {name: self._model["module"][name] for name in self._model["buffer_names"]}

    def state(self, trained: Collection[str]) -> SavedState:
        """`trained` names each trained weight once, which the files of stage 0 do not."""
        shapes: dict[str, torch.Size] = {}
        found, steps = defaultdict(list), []
        for rank, own, master, adam in self._sharded() if self.layout.stage else self._whole(trained):
            shapes |= own
            steps += [float(adam["step"])] if adam else []
            for fragment in fragments(self.layout, rank, own, master, adam):
                found[fragment.name].append(fragment)
        # Stage 0 skips a weight that has no gradient, and counts for each. ZeRO has one count for all.
        return SavedState(shapes, dict(found), max(steps, default=None))

    def _whole(self, trained: Collection[str]) -> Iterator[tuple[int, Shapes, torch.Tensor, Tensors]]:
        weights, adam = self._model["module"], self._model["optimizer"]["state"]
        for place, name in enumerate(name for name in weights if name in trained):
            yield 0, {name: weights[name].shape}, weights[name], adam.get(place, {})

    def _sharded(self) -> Iterator[tuple[int, Shapes, torch.Tensor, Tensors]]:
        prefix = "bf16_" if self._model["ds_config"]["bf16"]["enabled"] else ""
        masters, adam = (
            ("fp32_flat_groups", "optimizer_state_dict")
            if self.layout.stage == 3
            else ("single_partition_of_fp32_groups", "base_optimizer_state")
        )
        for rank in range(self.layout.ranks):
            path = self._folder / f"{prefix}zero_pp_rank_{rank}_mp_rank_00_optim_states.pt"
            saved = _mapped(path)["optimizer_state_dict"]
            for place, (shapes, master) in enumerate(
                zip(self._model["param_shapes"], saved[masters], strict=True)
            ):
                yield rank, shapes, master, saved[adam]["state"].get(place, {})


def _mapped(path: Path) -> dict[str, Any]:
    with weights_only(path.parents[1], zero_records()):
        return torch.load(path, map_location="cpu", weights_only=True, mmap=True)
