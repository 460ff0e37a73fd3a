"""What the model makes of each prompt: hidden states from one forward pass, shared out over the ranks."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cero.config.allocator import LearnedConfig
from cero.learner.loading import Passes
from cero.learner.packing import Packed
from cero.records import Rollout, Sample

# The pass needs a token to predict. Its log-prob is not used.
NO_RESPONSE = Rollout(np.zeros(1, np.int32), np.zeros(1, np.float32))


@torch.no_grad()
def prompt_features(
    prompts: Sequence[list[int]],
    config: LearnedConfig,
    layers: Sequence[torch.nn.Module],
    forward: Callable[[Sequence[Sample]], Packed],
    passes: Passes,
    advance: Callable[[int], object],
) -> NDArray[np.float32]:
    """[prompt, dimension] on every rank. `forward` runs the model on a micro-batch, and `advance` hears how many
    prompts are done."""
    samples = [Sample(prompt, NO_RESPONSE, advantage=0.0, token_weight=1.0) for prompt in prompts]
    row_of = {id(sample): row for row, sample in enumerate(samples)}  # padding is a copy, and has no row
    states: list[torch.Tensor] = []

    def keep(_layer: torch.nn.Module, _inputs: Any, output: Any) -> None:
        states.append((output[0] if isinstance(output, tuple) else output).flatten(0, 1))

    rows: dict[int, NDArray[np.float32]] = {}
    with layers[math.ceil(config.depth * len(layers)) - 1].register_forward_hook(keep):
        for batch in passes.deal(samples):
            paths = forward(batch).paths
            whole = passes.split.gathered(states[-1]) if passes.split else states[-1]
            hidden = whole.float().cpu().numpy()
            states.clear()
            mine = {
                row_of[id(sample)]: _pool(hidden[path], config.pooling)
                for sample, path in zip(batch, paths, strict=True)
                if id(sample) in row_of
            }
            for share in passes.world.gather(mine if passes.leads else {}):
                rows |= share
                advance(len(share))
    return np.stack([rows[row] for row in range(len(prompts))])


def _pool(states: NDArray[np.float32], pooling: str) -> NDArray[np.float32]:
    last, mean = states[-1], states.mean(axis=0)
    return np.concatenate({"last": [last], "mean": [mean], "both": [last, mean]}[pooling])
