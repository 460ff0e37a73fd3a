"""Log-probs of chosen tokens, without ever holding tokens × vocabulary logits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch

from cero.learner.masks import Masks
from cero.models.cpu_products import product, times
from cero.models.grammars import BANNED

SLICES = 8  # a chunk is normalised in slices, whose copies are small beside it


@dataclass(frozen=True)
class Shaping:
    """From the head's output to logits: times `scale`, then softly capped, then over the temperature."""

    temperature: float
    scale: float = 1.0
    cap: float | None = None
    banned: tuple[int, ...] = ()  # tokens that the sampler never draws

    def apply_(self, raw: torch.Tensor) -> torch.Tensor:
        if self.scale != 1:
            raw.mul_(self.scale)
        if self.cap is not None:
            raw.div_(self.cap).tanh_().mul_(self.cap)
        for token in self.banned:
            raw[..., token] = BANNED
        return raw if self.temperature == 1 else raw.div_(self.temperature)

    def fitted(self, raw: torch.Tensor, shaped: torch.Tensor) -> "Shaping | None":
        """The shaping that a model showed on `raw`, whose first value is tiny and whose second is huge."""
        scale, top = float(shaped[0] / raw[0]), float(shaped[1])
        found = Shaping(1.0, scale, top if top < 0.5 * scale * raw[1] else None)
        fits = torch.allclose(found.apply_(raw.clone()), shaped, rtol=1e-4, atol=1e-6)
        return replace(self, scale=found.scale, cap=found.cap) if fits else None


class ChunkedHead(torch.nn.Module):
    """The model's output layer. It is a module so that ZeRO-3 gathers its weight around both passes."""

    def __init__(
        self,
        weight: torch.nn.Parameter,
        shaping: Shaping,
        chunk_tokens: int,
        bias: torch.nn.Parameter | None = None,
    ) -> None:
        super().__init__()
        self.weight, self.bias = weight, bias
        self.shaping = shaping
        self.chunk_tokens = chunk_tokens
        self.entropies = torch.zeros(0)  # of the latest call, one a predictor. 0 without gradients
        self.likeliest: tuple[int, int] | None = (
            None  # a teacher's: how many tokens to name, among which first
        )
        self.merge_ends: Callable[[torch.Tensor], None] | None = None  # a teacher's, on its logits in place

    def forward(
        self,
        hidden: torch.Tensor,
        predictors: torch.Tensor | None = None,
        targets: torch.Tensor | None = None,
        masks: Masks | None = None,
    ) -> Any:
        """From [nodes, hidden] states, the log-prob of each target at its predictor node, in the targets' shape.

        Without those two it is the plain linear layer. A teacher's head gives what `_likeliest` does.
        """
        if predictors is None or targets is None:
            return torch.nn.functional.linear(hidden, self.weight, self.bias)
        nodes, rows, masks = _distinct_rows(predictors, masks)
        states = hidden.index_select(0, nodes)
        if self.likeliest:
            return self._teacher_logprobs(states, rows, targets, masks, *self.likeliest)
        each = targets.numel() // len(predictors)
        logprobs, entropies = _ChunkedLogprobs.apply(
            states,
            self.weight,
            self.bias,
            rows.repeat_interleave(each),
            targets.flatten(),
            masks,
            self.shaping,
            self.chunk_tokens,
            torch.is_grad_enabled(),
        )
        self.entropies = entropies[::each]
        return logprobs.view_as(targets)

    @contextmanager
    def untempered(self) -> Iterator[None]:
        """An SFT example was not drawn at the sampler's temperature, or under its bans."""
        sampled, self.shaping = self.shaping, replace(self.shaping, temperature=1.0, banned=())
        try:
            yield
        finally:
            self.shaping = replace(self.shaping, temperature=sampled.temperature, banned=sampled.banned)

    def from_logits(self, logits: torch.Tensor, targets: torch.Tensor, masks: Masks | None) -> Any:
        """The same, from the model's own [predictors, vocabulary] logits."""
        banned = targets.new_tensor(self.shaping.banned)
        logits = logits.float().index_fill(1, banned, BANNED) / self.shaping.temperature
        if self.merge_ends:
            self.merge_ends(logits)
        if masks:
            logits = logits.masked_fill(masks.banned(masks.numbers, logits.shape[1]), BANNED)
        if self.likeliest:
            return _likeliest(
                logits, torch.arange(len(logits), device=logits.device), targets, *self.likeliest
            )
        logprobs = logits.log_softmax(-1)
        self.entropies = torch.special.entr(logprobs.detach().exp()).sum(-1)
        return logprobs.gather(-1, targets.view(len(logits), -1)).view_as(targets)

    def _teacher_logprobs(
        self,
        states: torch.Tensor,
        rows: torch.Tensor,
        targets: torch.Tensor,
        masks: Masks | None,
        count: int,
        among: int,
    ) -> tuple[torch.Tensor, torch.Tensor]:
        token_ids = targets.new_empty(len(targets), count)
        logprobs = torch.empty_like(token_ids, dtype=torch.float32)
        for span, members in _chunks(len(states), rows, self.chunk_tokens):
            logits = _logits(states[span], self.weight, self.bias, self.shaping)
            if self.merge_ends:
                self.merge_ends(logits)
            if masks:
                masks[span].apply_(logits)
            token_ids[members], logprobs[members] = _likeliest(
                logits, rows[members] - span.start, targets[members], count, among
            )
            del logits  # or the next chunk would exist beside it
        return token_ids, logprobs


def head_of(policy: torch.nn.Module) -> ChunkedHead:
    return next(child for child in policy.children() if isinstance(child, ChunkedHead))


def _likeliest(
    logits: torch.Tensor, rows: torch.Tensor, targets: torch.Tensor, count: int, among: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """[targets, count] tokens and their log-probs: each target, and then the likeliest others in its row."""
    top = logits[:, :among].topk(count).indices[rows]
    target_last = (top == targets[:, None]).int().argsort(stable=True)
    token_ids = torch.cat([targets[:, None], top.gather(1, target_last[:, :-1])], dim=1)
    normalisers = torch.cat([_normalise(part, False)[0] for part in logits.chunk(SLICES)])
    return token_ids, logits[rows[:, None], token_ids] - normalisers[rows, None]


class _ChunkedLogprobs(torch.autograd.Function):
    """Keeps one log-normaliser a row, and the first chunk's logits. The backward pass computes the others again."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: torch.Tensor,
        weight: torch.Tensor,
        bias: torch.Tensor | None,
        rows: torch.Tensor,
        targets: torch.Tensor,
        masks: Masks | None,
        shaping: Shaping,
        chunk: int,
        learning: bool,
    ) -> tuple[torch.Tensor, torch.Tensor]:
        chosen = hidden.new_empty(len(targets), dtype=torch.float32)
        normalisers, entropies = (hidden.new_empty(len(hidden), dtype=torch.float32) for _ in range(2))
        for span, members in reversed(_chunks(len(hidden), rows, chunk)):
            logits = _logits(hidden[span], weight, bias, shaping, masks and masks[span])
            chosen[members] = logits[rows[members] - span.start, targets[members]]
            parts = [_normalise(part, learning) for part in logits.chunk(SLICES)]
            normalisers[span], entropies[span] = torch.cat(parts, dim=1)
            ctx.kept = [logits] if learning and span.start == 0 else []
            del logits  # or the next chunk would exist beside it
        ctx.save_for_backward(hidden, weight, bias, rows, targets, normalisers)
        ctx.masks, ctx.shaping, ctx.chunk = masks, shaping, chunk
        ctx.mark_non_differentiable(entropies := entropies[rows])
        return chosen - normalisers[rows], entropies

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        hidden, weight, bias, rows, targets, normalisers = ctx.saved_tensors
        shaping, (_, learns_weight, learns_bias, *_) = ctx.shaping, ctx.needs_input_grad
        masks = ctx.masks
        grad = grads[0] * shaping.scale / shaping.temperature
        row_grad = torch.zeros_like(normalisers).index_add_(0, rows, grad)
        hidden_grad = torch.empty_like(hidden)
        weight_grad = torch.zeros_like(weight, dtype=torch.float32) if learns_weight else None
        bias_grad = torch.zeros_like(bias, dtype=torch.float32) if learns_bias else None
        for span, members in _chunks(len(hidden), rows, ctx.chunk):
            logits = (
                ctx.kept.pop()
                if ctx.kept
                else _logits(hidden[span], weight, bias, shaping, masks and masks[span])
            )
            cap_slope = (
                None if shaping.cap is None else 1 - (logits * (shaping.temperature / shaping.cap)) ** 2
            )
            # d log p(target) / d logits = one_hot(target) − softmax(logits)
            logit_grad = logits.sub_(normalisers[span, None]).exp_().mul_(-row_grad[span, None])
            places = (rows[members] - span.start) * len(weight) + targets[members]
            logit_grad.view(-1).index_add_(0, places, grad[members])
            if cap_slope is not None:
                logit_grad.mul_(cap_slope)
            if bias_grad is not None:
                bias_grad += logit_grad.sum(0)
            logit_grad = logit_grad.to(weight.dtype)
            hidden_grad[span] = times(logit_grad, weight)
            if weight_grad is not None and weight.dtype == torch.float32:
                weight_grad.addmm_(logit_grad.T, hidden[span])
            elif weight_grad is not None:
                weight_grad += logit_grad.T @ hidden[span]
            del logits, logit_grad
        learned = (None if each is None else each.to(weight.dtype) for each in (weight_grad, bias_grad))
        return hidden_grad, *learned, None, None, None, None, None, None


def _chunks(count: int, rows: torch.Tensor, chunk: int) -> list[tuple[slice, torch.Tensor]]:
    """Each chunk of `count` rows, with the targets that they predict."""
    spans = (slice(start, start + chunk) for start in range(0, count, chunk))
    return [(span, ((rows >= span.start) & (rows < span.stop)).nonzero()[:, 0]) for span in spans]


def _distinct_rows(
    predictors: torch.Tensor, masks: Masks | None
) -> tuple[torch.Tensor, torch.Tensor, Masks | None]:
    """The node and the mask of each row of logits, and each predictor's row. A node may be under two grammars."""
    if masks is None:
        return *predictors.unique(return_inverse=True), None
    count = len(masks.distinct)
    pairs, rows = (predictors * count + masks.numbers).unique(return_inverse=True)
    return pairs // count, rows, Masks(masks.distinct, pairs % count)


def _logits(
    hidden: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    shaping: Shaping,
    masks: Masks | None = None,
) -> torch.Tensor:
    logits = shaping.apply_(product(hidden, weight, bias).float())
    if masks:
        masks.apply_(logits)
    return logits


def _normalise(logits: torch.Tensor, with_entropy: bool) -> torch.Tensor:
    """[2, rows]: each row's log-normaliser, and its entropy or 0."""
    largest = logits.amax(-1)
    shifted = logits - largest[:, None]
    odds = shifted.exp() if with_entropy else shifted.exp_()
    total = odds.sum(-1)
    entropy = total.log() - odds.mul_(shifted).sum(-1) / total if with_entropy else torch.zeros_like(total)
    return torch.stack([total.log() + largest, entropy])
