"""Causal attention over a packed prefix tree. No mask is ever built."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.attention.varlen import varlen_attn
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface

PACKED_ATTENTION = "cero_packed"
CAUSAL_WINDOW = (-1, 0)


@dataclass(frozen=True)
class Layout:
    """Where each node stands once the tree is unfolded into whole sequences."""

    blocks: list[torch.Tensor]  # node indices: one [tokens] block for varlen, else [sequences, longest] each
    first_use: torch.Tensor  # [nodes] a place of each node in the blocks, laid end to end
    boundaries: torch.Tensor | None  # [sequences + 1] for varlen
    longest: int


def lay_out(paths: Sequence[NDArray[np.int64]], device: torch.device, *, varlen: bool) -> Layout:
    """`varlen` is for FlashAttention's variable-length kernel, which needs a GPU and bfloat16."""
    lengths = [len(path) for path in paths]
    if varlen:
        blocks = [np.concatenate(paths)]
    else:
        # Sequences within a factor of two share a call. Padding comes last, where causal attention ignores it.
        alike = groupby(sorted(paths, key=len), key=lambda path: len(path).bit_length())
        blocks = [_pad(list(members)) for _, members in alike]
    nodes, first_use = np.unique(np.concatenate([block.ravel() for block in blocks]), return_index=True)
    return Layout(
        blocks=[torch.as_tensor(block.clip(min=0), device=device) for block in blocks],
        first_use=torch.as_tensor(first_use[nodes >= 0], device=device),
        boundaries=torch.as_tensor(np.cumsum([0, *lengths]), dtype=torch.int32, device=device)
        if varlen
        else None,
        longest=max(lengths),
    )


def _pad(paths: Sequence[NDArray[np.int64]]) -> NDArray[np.int64]:
    block = np.full((len(paths), len(paths[-1])), -1)
    for row, path in zip(block, paths, strict=True):
        row[: len(path)] = path
    return block


def packed_attention(
    module: torch.nn.Module,
    query: torch.Tensor,  # [1, heads, nodes, head size]
    key: torch.Tensor,  # [1, key heads, nodes, head size]
    value: torch.Tensor,
    attention_mask: None,
    *,
    scaling: float,
    layout: Layout,
    **_: Any,
) -> tuple[torch.Tensor, None]:
    by_node = [states[0].transpose(0, 1) for states in (query, key, value)]
    outputs = []
    for block in layout.blocks:
        q, k, v = (states.index_select(0, block.flatten()).unflatten(0, block.shape) for states in by_node)
        if layout.boundaries is not None:
            ends, longest = layout.boundaries, layout.longest
            output: Any = varlen_attn(
                q,
                k,
                v,
                ends,
                ends,
                longest,
                longest,
                scale=scaling,
                window_size=CAUSAL_WINDOW,
                enable_gqa=True,
            )
        else:
            q, k, v = q.transpose(1, 2), k.transpose(1, 2), v.transpose(1, 2)
            output = scaled_dot_product_attention(q, k, v, is_causal=True, scale=scaling, enable_gqa=True)
            output = output.transpose(1, 2).flatten(0, 1)
        outputs.append(output)
    return torch.cat(outputs).index_select(0, layout.first_use)[None], None


AttentionInterface.register(PACKED_ATTENTION, packed_attention)
