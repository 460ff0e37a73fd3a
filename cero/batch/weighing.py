"""From groups to an update's samples, each with its advantages and weights."""

from collections.abc import Sequence
from dataclasses import replace

from cero.batch.advantages import with_advantages
from cero.config import Config
from cero.config.learner import LossConfig
from cero.records import Group, Sample, Update


def for_rewards(
    groups: Sequence[Group], config: Config, lr: float, advantage_limit: float | None = None
) -> Update:
    parts = split_mini_batches(groups, config.learner.mini_batches)
    longest = config.longest_rollout
    return Update("rewards", [weigh(part, config.loss, advantage_limit, longest) for part in parts], lr)


def for_the_teacher(groups: Sequence[Group], config: Config, lr: float) -> Update:
    """The rollouts have the teacher's log-probs, and advantages of 1. A truncated one teaches as much as any."""
    averaging = LossConfig(aggregation=config.loss.aggregation)
    parts = [weigh(part, averaging, None) for part in split_mini_batches(groups, config.learner.mini_batches)]
    if config.teacher.loss == "kl":
        return Update("teacher", parts, lr)
    return Update("rewards", [list(map(_with_the_teacher_log_ratio, part)) for part in parts], lr)


def _with_the_teacher_log_ratio(sample: Sample) -> Sample:
    return replace(sample, advantage=sample.rollout.teacher_log_ratio)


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
    samples: list[Sample] = []
    for group in groups:
        scored = with_advantages(group, normalize_std=config.divides_by_std, limit=advantage_limit)
        for rollout, advantage in zip(group.rollouts, scored.advantages or [], strict=True):
            if masks and rollout.truncated:
                samples += Sample(group.prompt_ids, rollout, 0.0, 0.0).by_trace()
                continue
            if config.type == "dr_grpo":
                denominator = responses * longest
            elif config.type == "gspo" or config.aggregation == "sequence_mean":
                denominator = responses * rollout.sampled_tokens
            else:
                denominator = tokens
            # By the rollout, so that an episode weighs no more for being split.
            samples += Sample(group.prompt_ids, rollout, float(advantage), 1 / denominator).by_trace()
    return samples
