"""The learner's useful arithmetic, and the most that this machine can do."""

import time
from typing import Any

import torch

SHAPES = ((512, 576, 1536), (1024, 1024, 1024), (2048, 2048, 2048))


def learner_flops(model: Any, nodes: float, predictions: float, sequence: float) -> float:
    """One forward and one backward pass. Recomputed logits are not counted. `model` is a transformers config."""
    queries, keys = (
        heads * model.head_dim for heads in (model.num_attention_heads, model.num_key_value_heads)
    )
    layer_weights = model.hidden_size * (2 * queries + 2 * keys + 3 * model.intermediate_size)
    attention = queries * sequence  # scores and mixing, each over half of the sequence on average
    head = model.hidden_size * model.vocab_size
    return 6 * (nodes * model.num_hidden_layers * (layer_weights + attention) + predictions * head)


def peak_flops_per_second() -> float:
    """The best of several float32 matrix products."""
    best = 0.0
    for rows, inner, columns in SHAPES:
        left, right, product = (
            torch.randn(rows, inner),
            torch.randn(columns, inner),
            torch.zeros(rows, columns),
        )
        for _ in range(20):
            began = time.perf_counter()
            torch.mm(left, right.T, out=product)
            best = max(best, 2 * rows * inner * columns / (time.perf_counter() - began))
    return best
