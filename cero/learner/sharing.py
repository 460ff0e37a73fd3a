"""From a mini-batch's samples to each rank's micro-batches."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cero.distributed.balance import balance
from cero.records import Sample

# Pieces this much smaller than a micro-batch still balance well.
PIECES_A_MICRO_BATCH = 2
PADDING_ALLOWANCE = 1.25


def share_out(
    samples: Sequence[Sample], ranks: int, token_budget: int, *, keep_all: bool, padded: bool = False
) -> list[list[list[Sample]]]:
    """Each rank's micro-batches: equally many, since ZeRO hangs otherwise, and of nearly equal size.

    Unless `keep_all`, samples without an advantage are left out: their gradient is exactly zero. A `padded`
    micro-batch costs its longest sample for each of its samples.
    """
    needed = [sample for sample in samples if keep_all or np.any(sample.advantage)]
    # Padding is a real rollout, so the log-prob guard has something to check when every fresh one is skipped.
    shortest = min(samples, key=lambda sample: (not sample.fresh, sample.length))
    padding = [replace(shortest, token_weight=0.0, further_trace=False)]
    if needed and not any(sample.fresh for sample in needed):
        needed += padding
    if padded:
        return _deal(_alike_in_length(needed, token_budget, ranks), ranks, padding)
    tokens = sum(sample.length for sample in needed)
    rounds = max(1, math.ceil(tokens / (token_budget * ranks)))
    runs = _by_rollout(needed, token_budget)
    while True:
        pieces = _pieces(runs, min(token_budget, tokens // (rounds * ranks)) // PIECES_A_MICRO_BATCH)
        shares = balance([sum(sample.length for sample in piece) for piece in pieces], rounds * ranks)
        batches = [[sample for index in share for sample in pieces[index]] for share in shares]
        if all(len(batch) < 2 or sum(sample.length for sample in batch) <= token_budget for batch in batches):
            break
        rounds += max(1, rounds // 20)
    return _deal(batches, ranks, padding)


def _deal(batches: list[list[Sample]], ranks: int, padding: list[Sample]) -> list[list[list[Sample]]]:
    batches = batches + [[]] * (-len(batches) % ranks if batches else ranks)
    return [[batch or padding for batch in batches[rank::ranks]] for rank in range(ranks)]


def _alike_in_length(samples: Sequence[Sample], token_budget: int, ranks: int) -> list[list[Sample]]:
    """Longest first, and small enough that every rank gets some."""
    budget = min(
        token_budget, math.ceil(PADDING_ALLOWANCE * sum(sample.length for sample in samples) / ranks)
    )
    batches: list[list[Sample]] = []
    for sample in sorted(samples, key=lambda sample: -sample.length):
        if not batches or (len(batches[-1]) + 1) * batches[-1][0].length > budget:
            batches.append([])
        batches[-1].append(sample)
    return batches


def _pieces(runs: Sequence[list[Sample]], most_tokens: int) -> list[list[Sample]]:
    """Runs of one prompt's samples. Short responses stay together, which is where sharing the prompt pays."""
    pieces: list[list[Sample]] = []
    capacity = 0
    for run in runs:
        length = sum(sample.length for sample in run)
        if not pieces or length > capacity or run[0].prompt_ids != pieces[-1][0].prompt_ids:
            pieces.append([])
            capacity = most_tokens
        pieces[-1] += run
        capacity -= length
    return pieces


def _by_rollout(samples: Sequence[Sample], token_budget: int) -> list[list[Sample]]:
    """An episode's traces stay together as far as a micro-batch holds them, so that what they share is passed once."""
    runs: list[list[Sample]] = []
    capacity = 0
    for sample in samples:
        if not sample.further_trace or sample.length > capacity:
            runs.append([])
            capacity = token_budget
        runs[-1].append(sample)
        capacity -= sample.length
    return runs
