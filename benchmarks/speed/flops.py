"""The learner's useful arithmetic, and the most that this machine can do."""

import itertools
import time
from typing import Any

import torch

from cero.models.cpu_products import onednn_product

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
    return max(flops_by_kernel().values())


def flops_by_kernel() -> dict[str, float]:
    """The best of several matrix products, a second, by each kernel that the learner can take."""
    kernels: dict[str, tuple[Any, torch.dtype]] = {"default": (torch.nn.functional.linear, torch.float32)}
    if torch.backends.mkldnn.is_available():
        kernels["onednn"] = onednn_product, torch.float32
    if torch.cpu._is_avx512_bf16_supported():
        kernels["bfloat16"] = torch.nn.functional.linear, torch.bfloat16
    best = dict.fromkeys(kernels, 0.0)
    for (name, (multiply, dtype)), (rows, inner, columns) in itertools.product(kernels.items(), SHAPES):
        left, right = torch.randn(rows, inner, dtype=dtype), torch.randn(columns, inner, dtype=dtype)
        for _ in range(20):
            began = time.perf_counter()
            multiply(left, right)
            best[name] = max(best[name], 2 * rows * inner * columns / (time.perf_counter() - began))
    return best
