"""The GRPO objective. Every tensor here has one entry a response token."""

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
) -> TokenLoss:
    ratio = (logprobs - old_logprobs).exp()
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
