"""The GPU's own kernels, written out for the CPU, with the demands that the real ones make of their inputs."""

from itertools import pairwise

import torch
import torch.nn.attention.varlen

from tests.simulated.placement import DeviceFaultError

ATTENTION, ATTENTION_BACKWARD = torch.ops.torch_attn._varlen_attn, torch.ops.torch_attn._varlen_attn_backward


def attention(query, key, value, ends, _key_ends, longest, _longest_keys, is_causal, scale, *_):
    if query.dtype != torch.bfloat16 or ends.dtype != torch.int32 or query.stride(-1) != 1:
        raise DeviceFaultError(
            "FlashAttention needs bfloat16 with a dense last dimension, and int32 boundaries"
        )
    if int(ends.diff().max()) > longest or int(ends[-1]) != len(query):
        raise DeviceFaultError("the boundaries do not fit the sequences")
    outputs = []
    for start, end in pairwise(ends.tolist()):
        q, k, v = _by_head(query[start:end], key[start:end], value[start:end])
        outputs.append((_chances(q, k, is_causal, scale) @ v).transpose(0, 1))
    sums = torch.zeros(query.shape[1], len(query))
    return torch.cat(outputs).to(query.dtype), sums, torch.zeros(2, dtype=torch.uint64)


def attention_backward(
    grad, query, key, value, _out, _sums, ends, _ends, _most, _most_keys, is_causal, _rng, scale, *_
):
    grads = []
    for start, end in pairwise(ends.tolist()):
        q, k, v = _by_head(query[start:end], key[start:end], value[start:end])
        chances, above = _chances(q, k, is_causal, scale), grad[start:end].transpose(0, 1).float()
        of_chances = above @ v.mT
        of_scores = scale * chances * (of_chances - (of_chances * chances).sum(-1, keepdim=True))
        shared = [
            each.unflatten(0, (key.shape[1], -1)).sum(1) for each in (of_scores.mT @ q, chances.mT @ above)
        ]
        grads.append([each.transpose(0, 1) for each in (of_scores @ k, *shared)])
    return tuple(torch.cat(parts).to(query.dtype) for parts in zip(*grads, strict=True))


STAND_INS = {ATTENTION: attention, ATTENTION_BACKWARD: attention_backward}


def workspace_bytes(kernel, inputs):
    """FlashAttention-2's backward pass sums the queries' gradient in float32, and has keys and values for each head."""
    return (4 + 2 + 2) * inputs[1].numel() if kernel is ATTENTION_BACKWARD else 0


def _by_head(query, key, value):
    repeats = query.shape[1] // key.shape[1]
    key, value = key.repeat_interleave(repeats, 1), value.repeat_interleave(repeats, 1)
    return [each.transpose(0, 1).float() for each in (query, key, value)]


def _chances(query, key, is_causal, scale):
    scores = scale * query @ key.mT
    later = torch.ones(scores.shape[1:], dtype=torch.bool).triu(1)
    return scores.masked_fill(later & is_causal, -torch.inf).softmax(-1)


def fused_rms_norm(input, normalized_shape, weight=None, eps=None):
    """On CUDA it is one kernel each way, but only if the weight has the input's type."""
    if weight is None or weight.dtype != input.dtype:
        return torch.rms_norm(input, normalized_shape, weight, eps)
    return _norm(input.contiguous(), weight, eps)[0]


@torch.library.custom_op("simulated::rms_norm", mutates_args=())
def _norm(states: torch.Tensor, weight: torch.Tensor, eps: float) -> tuple[torch.Tensor, torch.Tensor]:
    factor = (states.float().square().mean(-1, keepdim=True) + eps).rsqrt()
    return (states * factor * weight).to(states.dtype), factor


@torch.library.custom_op("simulated::rms_norm_backward", mutates_args=())
def _norm_backward(
    grad: torch.Tensor, states: torch.Tensor, factor: torch.Tensor, weight: torch.Tensor
) -> torch.Tensor:
    normed, above = states * factor, grad.float() * weight
    return (factor * (above - normed * (above * normed).mean(-1, keepdim=True))).to(states.dtype)


@torch.library.custom_op("simulated::rms_norm_weight_backward", mutates_args=())
def _norm_weight_backward(grad: torch.Tensor, states: torch.Tensor, factor: torch.Tensor) -> torch.Tensor:
    return (grad * (states * factor)).flatten(0, -2).sum(0).to(states.dtype)


def _keep(ctx, inputs, output):
    ctx.save_for_backward(inputs[0], output[1], inputs[1])


def _gradients(ctx, grad, _of_factor):
    states, factor, weight = ctx.saved_tensors
    of_weight = _norm_weight_backward(grad.contiguous(), states, factor) if ctx.needs_input_grad[1] else None
    return _norm_backward(grad.contiguous(), states, factor, weight), of_weight, None


_norm.register_autograd(_gradients, setup_context=_keep)
_norm.register_fake(lambda states, *_: (torch.empty_like(states), states[..., :1].float()))
_norm_backward.register_fake(lambda grad, states, *_: torch.empty_like(states))
_norm_weight_backward.register_fake(lambda grad, *_: grad.new_empty(grad.shape[-1]))
