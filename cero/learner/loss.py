"""The objectives. Every tensor here has one entry a response token."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from cero.config.learner import LossConfig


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
) -> TokenLoss:
    """`lengths` are the responses' numbers of tokens, which GSPO needs."""
    change = logprobs - old_logprobs
    if config.type == "gspo":  # one ratio a response: the geometric mean of its tokens'
        change = torch.cat([part.mean().expand_as(part) for part in change.split(list(lengths))])
    ratio = change.exp()
    if config.type == "cispo":  # the weight is clipped, and every token keeps its gradient
        clipped = ratio > 1 + config.clip_high
        loss = -advantages * ratio.detach().clamp(max=1 + config.clip_high) * logprobs
    else:
        plain = -advantages * ratio
        bounded = -advantages * ratio.clamp(1 - config.clip_low, 1 + config.clip_high)
        clipped = bounded > plain
        loss = torch.where(clipped, bounded, plain)
    if config.importance_cap is not None:
        # By token: a product over a long response would collapse to 0 or to the cap.
        loss = loss * (old_logprobs - sampler_logprobs).exp().clamp(max=config.importance_cap)
    kl = torch.zeros_like(loss)
    if reference_logprobs is not None:
        difference = reference_logprobs - logprobs
        kl = difference.expm1() - difference
    return TokenLoss(loss + config.kl_coefficient * kl, clipped, kl)
