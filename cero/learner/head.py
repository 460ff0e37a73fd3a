"""Log-probs of chosen tokens, without ever holding tokens × vocabulary logits."""

from collections.abc import Iterator
from typing import Any

import torch


class ChunkedHead(torch.nn.Module):
    """The model's output layer. It is a module so that ZeRO-3 gathers its weight around both passes."""

    def __init__(self, weight: torch.nn.Parameter, temperature: float, chunk_tokens: int) -> None:
        super().__init__()
        self.weight = weight
        self.temperature = temperature
        self.chunk_tokens = chunk_tokens

    def forward(self, hidden: torch.Tensor, predictors: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """From [nodes, hidden] states, the log-prob of each target at its predictor node: [targets]."""
        nodes, rows = predictors.unique(return_inverse=True)
        states = hidden.index_select(0, nodes)
        return _ChunkedLogprobs.apply(states, self.weight, rows, targets, self.temperature, self.chunk_tokens)


class _ChunkedLogprobs(torch.autograd.Function):
    """Keeps one log-normaliser a row, and computes each chunk's logits again in the backward pass."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: torch.Tensor,
        weight: torch.Tensor,
        rows: torch.Tensor,
        targets: torch.Tensor,
        temperature: float,
        chunk: int,
    ) -> torch.Tensor:
        chosen = hidden.new_empty(len(targets), dtype=torch.float32)
        normalisers = hidden.new_empty(len(hidden), dtype=torch.float32)
        for span, members, logits in _chunks(hidden, weight, rows, temperature, chunk):
            chosen[members] = logits[rows[members] - span.start, targets[members]]
            largest = logits.amax(-1)
            normalisers[span] = logits.sub_(largest[:, None]).exp_().sum(-1).log_() + largest
        ctx.save_for_backward(hidden, weight, rows, targets, normalisers)
        ctx.temperature, ctx.chunk = temperature, chunk
        return chosen - normalisers[rows]

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        hidden, weight, rows, targets, normalisers = ctx.saved_tensors
        grad = grads[0] / ctx.temperature
        row_grad = torch.zeros_like(normalisers).index_add_(0, rows, grad)
        hidden_grad = torch.empty_like(hidden)
        weight_grad = torch.zeros_like(weight, dtype=torch.float32)
        for span, members, logits in _chunks(hidden, weight, rows, ctx.temperature, ctx.chunk):
            # d log p(target) / d logits = one_hot(target) − softmax(logits)
            logit_grad = logits.sub_(normalisers[span, None]).exp_().mul_(-row_grad[span, None])
            places = (rows[members] - span.start) * len(weight) + targets[members]
            logit_grad.view(-1).index_add_(0, places, grad[members])
            logit_grad = logit_grad.to(weight.dtype)
            hidden_grad[span] = logit_grad @ weight
            if weight.dtype == torch.float32:
                weight_grad.addmm_(logit_grad.T, hidden[span])
            else:
                weight_grad += logit_grad.T @ hidden[span]
        return hidden_grad, weight_grad.to(weight.dtype), None, None, None, None


def _chunks(
    hidden: torch.Tensor, weight: torch.Tensor, rows: torch.Tensor, temperature: float, chunk: int
) -> Iterator[tuple[slice, torch.Tensor, torch.Tensor]]:
    """Each chunk's rows, the targets that they predict, and their float32 logits."""
    for start in range(0, len(hidden), chunk):
        span = slice(start, start + chunk)
        members = ((rows >= span.start) & (rows < span.stop)).nonzero()[:, 0]
        logits = (hidden[span] @ weight.T).float()
        yield span, members, logits if temperature == 1 else logits.div_(temperature)
