"""The objectives. Every tensor here has one entry a response token."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from cero.config.learner import LossConfig

UNCAPPED_BOUND = 3.0  # stands in for an importance_cap of null
LEAST_REST = 1e-6  # below it, 1 less a sum of probabilities is rounding
STALE_DRIFT = 0.2  # nats a token, which no rounding reaches. Past it, GSPO stops an old response's pull


class TokenLoss(NamedTuple):
    loss: torch.Tensor
    clipped: torch.Tensor
    kl: torch.Tensor


def token_loss(
    config: LossConfig,
    logprobs: torch.Tensor,
    old_logprobs: torch.Tensor,
    sampler_logprobs: torch.Tensor,
    reference_logprobs: torch.Tensor | None,
    advantages: torch.Tensor,
    lengths: Sequence[int] = (),
    stale: torch.Tensor | None = None,
) -> TokenLoss:
    """`lengths` are the responses' numbers of tokens, which GSPO needs. `stale` marks what older weights drew."""
    stale = torch.zeros_like(advantages, dtype=torch.bool) if stale is None else stale
    # An older policy's token is measured against the log-prob that it was drawn with. But the sampler's rounding
    # is far wider than GSPO's clip, so there the age goes into the importance weight instead.
    if config.type != "gspo":
        old_logprobs, stale = sampler_logprobs.where(stale, old_logprobs), torch.zeros_like(stale)
    change = logprobs - old_logprobs
    if config.type == "gspo":  # one ratio a response: the geometric mean of its tokens'
        change = _response_means(change, lengths)
    ratio = change.detach().exp()
    if config.type == "cispo":  # the weight is clipped, and every token keeps its gradient
        clipped = ratio > 1 + config.clip_high
        loss = -advantages * ratio.clamp(max=1 + config.clip_high) * logprobs
    else:
        held = ratio.clamp(1 - config.clip_low, 1 + config.clip_high)
        clipped = advantages * (ratio - held) > 0
        # The clip leaves a negative advantage's ratio free to grow, and it is the weight of that token's gradient.
        bound = max(config.importance_cap or UNCAPPED_BOUND, 1 + config.clip_high)
        capped = (change - (change.detach() - math.log(bound)).clamp(min=0)).exp()
        loss = -advantages * torch.where(clipped, held, capped)
    if config.type == "gspo":
        drift = _response_means((logprobs.detach() - sampler_logprobs).where(stale, 0), lengths)
        too_far = advantages.sign() * drift > STALE_DRIFT
        clipped, loss = clipped | too_far, loss.detach().where(too_far, loss)
    # By token: a product over a long response would collapse to 0 or to the cap.
    weights = (old_logprobs - sampler_logprobs).exp().clamp(max=config.importance_cap or UNCAPPED_BOUND)
    loss = loss * (weights if config.importance_cap else weights.where(stale, 1))
    kl = torch.zeros_like(loss)
    if reference_logprobs is not None:
        difference = reference_logprobs - logprobs
        kl = difference.expm1() - difference
    return TokenLoss(loss + config.kl_coefficient * kl, clipped, kl)


def teacher_loss(logprobs: torch.Tensor, teacher_logprobs: torch.Tensor) -> torch.Tensor:
    """KL(student ‖ teacher) at each token, from their [tokens, kept] log-probs. All other tokens count as one."""
    with torch.no_grad():
        chances, gaps = logprobs.exp(), logprobs - teacher_logprobs
        rest, teachers_rest = (
            (1 - kept.sum(-1)).clamp(min=LEAST_REST) for kept in (chances, teacher_logprobs.exp())
        )
        rest_gap = (rest / teachers_rest).log()
        kl = (chances * gaps).sum(-1) + rest * rest_gap
        # Written out, since the floor would cut off the gradient of the rest, which cancels a part of the others'.
        slopes = chances * (gaps - rest_gap[:, None])
    return kl + (slopes * (logprobs - logprobs.detach())).sum(-1)


def _response_means(values: torch.Tensor, lengths: Sequence[int]) -> torch.Tensor:
    return torch.cat([part.mean().expand_as(part) for part in values.split(list(lengths))])
