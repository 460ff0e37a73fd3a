"""Norms and rotary embeddings in fewer passes over the activations. On a GPU those passes cost a sixth of a step."""

import sys
from functools import partial
from typing import Any

import torch


def use_fused_operations(model: torch.nn.Module) -> None:
    """For a model that packs. All of those have Llama's norm and its rotary embedding."""
    for layer in model.modules():
        if type(layer).__name__.endswith("RMSNorm"):
            layer.forward = partial(_rms_norm, layer)
    # transformers offers no other way in than the function's name in the model's own module.
    vars(sys.modules[type(model).__module__])["apply_rotary_pos_emb"] = _rotated_pair


def _rms_norm(layer: Any, states: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.rms_norm(states, layer.weight.shape, layer.weight, layer.variance_epsilon)


def _rotated_pair(
    query: torch.Tensor, key: torch.Tensor, cos: torch.Tensor, sin: torch.Tensor, unsqueeze_dim: int = 1
) -> tuple[torch.Tensor, torch.Tensor]:
    cos, sin = cos.unsqueeze(unsqueeze_dim), sin.unsqueeze(unsqueeze_dim)
    return _Rotation.apply(query, cos, sin), _Rotation.apply(key, cos, sin)


class _Rotation(torch.autograd.Function):
    """Its gradient is the rotation back."""

    @staticmethod
    def forward(ctx: Any, states: torch.Tensor, cos: torch.Tensor, sin: torch.Tensor) -> torch.Tensor:
        ctx.save_for_backward(cos, sin)
        return _rotated(states, cos, sin, 1)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        cos, sin = ctx.saved_tensors
        return _rotated(grads[0], cos, sin, -1), None, None


def _rotated(states: torch.Tensor, cos: torch.Tensor, sin: torch.Tensor, direction: int) -> torch.Tensor:
    """Each element of the first half turns with its partner in the second. Both halves have the same angles."""
    half = states.shape[-1] // 2
    rotated, sin = states * cos, sin[..., :half]
    rotated[..., :half].addcmul_(states[..., half:], sin, value=-direction)
    rotated[..., half:].addcmul_(states[..., :half], sin, value=direction)
    return rotated
