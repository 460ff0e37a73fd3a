"""From groups to weighted samples, and from those to each rank's micro-batches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cero.config.learner import LossConfig
from cero.learner.advantages import with_advantages
from cero.records import Group, Rollout
from cero.runtime.balance import balance

# Pieces this much smaller than a micro-batch still balance well.
PIECES_A_MICRO_BATCH = 2
PADDING_ALLOWANCE = 1.25


@dataclass(frozen=True, slots=True)
class Sample:
    prompt_ids: list[int]
    rollout: Rollout
    advantage: float
    token_weight: float  # 1 over the mini-batch's global denominator; 0 for padding

    @property
    def length(self) -> int:
        return len(self.prompt_ids) + len(self.rollout.token_ids)

    @property
    def fresh(self) -> bool:
        return self.rollout.stale_tokens < len(self.rollout.token_ids)


def split_mini_batches(groups: Sequence[Group], count: int) -> list[Sequence[Group]]:
    return [groups[start::count] for start in range(min(count, len(groups)))]


def weigh(
    groups: Sequence[Group], config: LossConfig, advantage_limit: float | None, longest: int = 1
) -> list[Sample]:
    """One mini-batch's samples. Denominators are fixed here, before anything is skipped or shared out.

    `longest` is the limit on a response's tokens, which Dr. GRPO divides by.
    """
    masks = config.mask_truncated_completions
    tokens = sum(r.sampled_tokens for group in groups for r in group.rollouts if not (masks and r.truncated))
    responses = sum(len(group.rollouts) for group in groups)
    samples = []
    for group in groups:
        scored = with_advantages(group, normalize_std=config.divides_by_std, limit=advantage_limit)
        for rollout, advantage in zip(group.rollouts, scored.advantages or [], strict=True):
            if masks and rollout.truncated:
                samples.append(Sample(group.prompt_ids, rollout, 0.0, 0.0))
                continue
            if config.type == "dr_grpo":
                denominator = responses * longest
            elif config.type == "gspo" or config.aggregation == "sequence_mean":
                denominator = responses * rollout.sampled_tokens
            else:
                denominator = tokens
            samples.append(Sample(group.prompt_ids, rollout, float(advantage), 1 / denominator))
    return samples


def share_out(
    samples: Sequence[Sample], ranks: int, token_budget: int, *, keep_all: bool, padded: bool = False
) -> list[list[list[Sample]]]:
    """Each rank's micro-batches: equally many, since ZeRO hangs otherwise, and of nearly equal size.

    Unless `keep_all`, samples without an advantage are left out: their gradient is exactly zero. A `padded`
    micro-batch costs its longest sample for each of its samples.
    """
    needed = [sample for sample in samples if keep_all or sample.advantage != 0]
    # Padding is a real rollout, so the log-prob guard has something to check when every fresh one is skipped.
    shortest = min(samples, key=lambda sample: (not sample.fresh, sample.length))
    padding = [replace(shortest, token_weight=0.0)]
    if needed and not any(sample.fresh for sample in needed):
        needed += padding
    if padded:
        return _deal(_alike_in_length(needed, token_budget, ranks), ranks, padding)
    tokens = sum(sample.length for sample in needed)
    rounds = max(1, math.ceil(tokens / (token_budget * ranks)))
    while True:
        pieces = _pieces(needed, min(token_budget, tokens // (rounds * ranks)) // PIECES_A_MICRO_BATCH)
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


def _pieces(samples: Sequence[Sample], most_tokens: int) -> list[list[Sample]]:
    """Runs of one prompt's samples. Short responses stay together, which is where sharing the prompt pays."""
    pieces: list[list[Sample]] = []
    room = 0
    for sample in samples:
        if not pieces or sample.length > room or sample.prompt_ids != pieces[-1][0].prompt_ids:
            pieces.append([])
            room = most_tokens
        pieces[-1].append(sample)
        room -= sample.length
    return pieces
