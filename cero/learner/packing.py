"""A micro-batch as one row of tokens, with no padding and with every shared prefix held once.

Sequences that begin alike (a system prompt, a group's prompt, a repeated answer) have the same hidden
states along that prefix. So the row holds the *nodes* of their prefix tree, and only attention looks at
whole sequences, through an index.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from cero.images.names import name_ids_before
from cero.learner.attention import Layout, lay_out
from cero.learner.end_tokens import ANY_END
from cero.learner.masks import Masks
from cero.records import ByToken, Sample


@dataclass(frozen=True)
class Packed:
    token_ids: torch.Tensor  # [nodes]
    positions: torch.Tensor  # [nodes]
    layout: Layout | None  # None for a row a sequence
    predictors: torch.Tensor  # [response tokens] the node whose logits predict each one
    targets: torch.Tensor  # [response tokens], or [response tokens, kept] with a teacher's tokens
    sampler_logprobs: torch.Tensor  # [response tokens]
    advantages: torch.Tensor  # [response tokens]
    weights: torch.Tensor  # [response tokens]
    fresh: torch.Tensor  # [response tokens] whether the learner's current weights sampled it
    paths: list[NDArray[np.int64]]  # for each sample, the node of each of its input tokens
    lengths: list[int]  # for each sample, its response tokens
    teacher_logprobs: torch.Tensor | None = None  # [response tokens, kept]
    any_end: torch.Tensor | None = None  # [response tokens, kept] where that is of ending the turn in any way
    masks: Masks | None = None  # by response token, if any was sampled under a grammar


def pack(samples: Sequence[Sample], device: torch.device, *, varlen: bool, share: bool = True) -> Packed:
    """Without `share`, the nodes are a grid with a row for each sequence, padded at the end."""
    # A response's last token predicts nothing, so it is no input.
    inputs = [np.concatenate([np.array(s.prompt_ids, np.int64), s.rollout.token_ids[:-1]]) for s in samples]
    width = max(map(len, inputs))
    paths = (
        _prefix_tree(inputs)
        if share
        else [row * width + np.arange(len(ids)) for row, ids in enumerate(inputs)]
    )
    nodes = np.concatenate(paths)
    token_ids, positions = np.zeros((2, nodes.max() + 1 if share else width * len(inputs)), np.int64)
    token_ids[nodes], positions[nodes] = (
        np.concatenate(inputs),
        np.concatenate([np.arange(len(p)) for p in paths]),
    )
    # What an environment wrote is input alone. It has no place in any of the tensors by response token.
    drawn = [(sample.rollout, np.flatnonzero(sample.rollout.sampled)) for sample in samples]
    lengths = [len(places) for _, places in drawn]
    fresh = [places >= rollout.stale_tokens for rollout, places in drawn]
    predictors = [path[at - len(r.token_ids)] for path, (r, at) in zip(paths, drawn, strict=True)]

    def tensor(values: NDArray[np.generic], dtype: torch.dtype) -> torch.Tensor:
        return torch.as_tensor(values, dtype=dtype, device=device)

    return Packed(
        token_ids=tensor(token_ids, torch.long),
        positions=tensor(positions, torch.long),
        layout=lay_out(paths, device, varlen=varlen) if share else None,
        predictors=tensor(np.concatenate(predictors), torch.long),
        targets=tensor(np.concatenate([rollout.token_ids[places] for rollout, places in drawn]), torch.long),
        sampler_logprobs=tensor(
            np.concatenate([rollout.logprobs[places] for rollout, places in drawn]), torch.float32
        ),
        advantages=tensor(_by_token([sample.advantage for sample in samples], lengths), torch.float32),
        weights=tensor(_by_token([sample.token_weight for sample in samples], lengths), torch.float32),
        fresh=tensor(np.concatenate(fresh), torch.bool),
        paths=paths,
        lengths=lengths,
    )


def with_teacher_logprobs(packed: Packed, samples: Sequence[Sample], stop_ids: Sequence[int]) -> Packed:
    """With all the tokens that the teacher named as targets. If it named ANY_END, `stop_ids` follow in each row."""
    scores = [sample.rollout.teacher for sample in samples if sample.rollout.teacher]
    token_ids, logprobs = (
        torch.as_tensor(np.concatenate(parts), device=packed.targets.device)
        for parts in ([each.token_ids for each in scores], [each.logprobs for each in scores])
    )
    targets = token_ids.long()
    any_end = targets == ANY_END
    if not any_end.any():
        return replace(packed, targets=targets, teacher_logprobs=logprobs)
    # In the first column that restores the sampled token. In the others any token will do.
    targets = torch.where(any_end, packed.targets[:, None], targets)
    ends = targets.new_tensor(stop_ids).expand(len(targets), -1)
    return replace(packed, targets=torch.cat([targets, ends], 1), teacher_logprobs=logprobs, any_end=any_end)


def with_ends_merged(logprobs: torch.Tensor, packed: Packed) -> torch.Tensor:
    """From the student's log-probs of the targets, those of the same events as `packed.teacher_logprobs`."""
    if packed.any_end is None:
        return logprobs
    kept = packed.any_end.shape[1]
    return torch.where(packed.any_end, logprobs[:, kept:].logsumexp(1, keepdim=True), logprobs[:, :kept])


def _by_token(values: Sequence[ByToken], lengths: Sequence[int]) -> NDArray[np.float64]:
    return np.concatenate(
        [np.full(length, value, np.float64) for value, length in zip(values, lengths, strict=True)]
    )


def _prefix_tree(sequences: Sequence[NDArray[np.int64]]) -> list[NDArray[np.int64]]:
    """For each sequence, the node of each token. Once sorted, a sequence shares most with the one before."""
    paths: dict[int, NDArray[np.int64]] = {}
    previous = path = np.empty(0, dtype=np.int64)
    nodes = 0
    for index in sorted(range(len(sequences)), key=lambda index: sequences[index].tobytes()):
        sequence = sequences[index]
        overlap = min(len(sequence), len(previous))
        shared = int(np.append(sequence[:overlap] != previous[:overlap], True).argmax())
        if shared < len(sequence):  # two images' names may begin alike
            shared -= name_ids_before(int(sequence[shared]))
        fresh = len(sequence) - shared
        path = paths[index] = np.concatenate([path[:shared], np.arange(nodes, nodes + fresh)])
        previous, nodes = sequence, nodes + fresh
    return [paths[index] for index in range(len(sequences))]
