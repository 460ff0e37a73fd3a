"""Float32 matrix products through oneDNN, on the CPUs whose widest instructions torch's default library ignores.

The choice follows the CPU's features and never a timing, so a run rounds alike every time it starts there.
"""

from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

SMALLEST_MATRIX = (
    100_000  # elements. Below it, preparing a kernel for each new shape costs more than it saves
)


@cache
def prefers_onednn() -> bool:
    has_avx512 = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"
    return has_avx512 and "AuthenticAMD" in Path("/proc/cpuinfo").read_text()


def product(left: torch.Tensor, right: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    """left @ right.T + bias, for where no gradient is recorded."""
    if _suits(right) and left.numel():
        return onednn_product(left, right, bias)
    return torch.nn.functional.linear(left, right, bias)


def times(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """left @ right, likewise."""
    return onednn_product(left, right.T) if _suits(right) and left.numel() else left @ right


def onednn_product(left: torch.Tensor, right: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    return torch.ops.mkldnn._linear_pointwise(left, right, bias, "none", [], "")


def use_fastest_products(model: torch.nn.Module) -> None:
    for layer in model.modules():
        if type(layer) is torch.nn.Linear and prefers_onednn():
            layer.forward = partial(_forward, layer)  # type: ignore[method-assign]


def _suits(matrix: torch.Tensor) -> bool:
    return (
        matrix.is_cpu
        and matrix.dtype == torch.float32
        and matrix.numel() >= SMALLEST_MATRIX
        and prefers_onednn()
    )


def _forward(layer: torch.nn.Linear, inputs: torch.Tensor) -> torch.Tensor:
    linear: Any = _Linear.apply if _suits(layer.weight) else torch.nn.functional.linear
    return linear(inputs, layer.weight, layer.bias)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, inputs: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None
    ) -> torch.Tensor:
        ctx.save_for_backward(inputs if ctx.needs_input_grad[1] else None, weight)
        return product(inputs, weight, bias)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (inputs, weight), (for_inputs, for_weight, for_bias) = ctx.saved_tensors, ctx.needs_input_grad
        rows = grads[0].reshape(-1, grads[0].shape[-1])
        return (
            times(grads[0], weight) if for_inputs else None,
            times(rows.T, inputs.reshape(-1, inputs.shape[-1])) if for_weight else None,
            rows.sum(0) if for_bias else None,
        )
