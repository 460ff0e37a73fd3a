"""Causal attention over a packed prefix tree."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.attention.varlen import varlen_attn
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface

PACKED_ATTENTION = "cero_packed"
CAUSAL_WINDOW = (-1, 0)
LONGEST_MASKED = 4096  # a mask grows with the square
Path = NDArray[np.int64]  # the node of each token of a sequence


class Block(NamedTuple):
    """Node indices: [tokens] for varlen, and else [sequences, longest]."""

    keys: torch.Tensor
    queries: torch.Tensor  # the last of the keys. The others' outputs come from another block


@dataclass(frozen=True)
class Layout:
    """Where each node stands once the tree is unfolded into whole sequences."""

    blocks: list[Block]
    first_use: torch.Tensor  # [nodes] a place of each node in the blocks' queries, laid end to end
    boundaries: torch.Tensor | None  # [sequences + 1] for varlen
    longest: int
    exchange: Callable[..., Any] | None = (
        None  # runs `attend_over_tree` where other ranks hold some of the nodes
    )


def lay_out(paths: Sequence[Path], device: torch.device, *, varlen: bool) -> Layout:
    """`varlen` is for FlashAttention's variable-length kernel, which needs a GPU and bfloat16."""
    lengths = [len(path) for path in paths]
    pairs = [(whole := np.concatenate(paths), whole)] if varlen else _padded_blocks(paths)
    nodes, first_use = np.unique(np.concatenate([queries.ravel() for _, queries in pairs]), return_index=True)
    boundaries = torch.as_tensor(np.cumsum([0, *lengths]), dtype=torch.int32, device=device)
    return Layout(
        blocks=[
            Block(*(torch.as_tensor(each.clip(min=0), device=device) for each in pair)) for pair in pairs
        ],
        first_use=torch.as_tensor(first_use[nodes >= 0], device=device),
        boundaries=boundaries if varlen else None,
        longest=max(lengths),
    )


def _padded_blocks(paths: Sequence[Path]) -> list[tuple[Path, Path]]:
    """Sequences within a factor of two share a call. Padding comes last, where causal attention ignores it.

    One that shares most of its nodes with an earlier one asks only for the rest. For less, the mask would cost more
    than it saves.
    """
    seen = np.zeros(max(path.max() for path in paths) + 1, bool)
    alike: dict[tuple[int, bool], list[tuple[Path, int]]] = defaultdict(list)
    for path in sorted(paths, key=len):
        shared = min(int(seen[path].sum()), len(path) - 1)
        seen[path] = True
        skipped = shared if len(path) <= min(2 * shared, LONGEST_MASKED) else 0
        alike[len(path).bit_length(), bool(skipped)].append((path, skipped))
    pairs = []
    for members in alike.values():
        keys = _pad([path for path, _ in members])
        pairs.append((keys, keys[:, min(skipped for _, skipped in members) :]))
    return pairs


def _pad(paths: Sequence[Path]) -> Path:
    block = np.full((len(paths), len(paths[-1])), -1)
    for row, path in zip(block, paths, strict=True):
        row[: len(path)] = path
    return block


def packed_attention(*arguments: Any, layout: Layout, **named: Any) -> tuple[torch.Tensor, None]:
    return (layout.exchange or attend_over_tree)(*arguments, layout=layout, **named)


def attend_over_tree(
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
    outputs = []
    for block in layout.blocks:
        q, k, v = _unfolded(query, block.queries), _unfolded(key, block.keys), _unfolded(value, block.keys)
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
            output = _attend(q.transpose(1, 2), k.transpose(1, 2), v.transpose(1, 2), scaling)
            output = output.transpose(1, 2).flatten(0, 1)
        outputs.append(output)
    whole = outputs[0] if len(outputs) == 1 else torch.cat(outputs)
    return whole.index_select(0, layout.first_use)[None], None


def _unfolded(states: torch.Tensor, nodes: torch.Tensor) -> torch.Tensor:
    return states[0].transpose(0, 1).index_select(0, nodes.flatten()).unflatten(0, nodes.shape)


def _attend(query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, scale: float) -> torch.Tensor:
    queries, keys = query.shape[2], key.shape[2]
    if queries == keys:
        return scaled_dot_product_attention(query, key, value, is_causal=True, scale=scale, enable_gqa=True)
    causal = query.new_ones(queries, keys, dtype=torch.bool).tril(keys - queries)
    return scaled_dot_product_attention(query, key, value, causal, scale=scale, enable_gqa=True)


AttentionInterface.register(PACKED_ATTENTION, packed_attention)
