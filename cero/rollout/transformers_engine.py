"""A small sampler on transformers, for where vLLM is not installed."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from transformers import TopPLogitsWarper

from cero.config.rollout import RolloutConfig
from cero.models.source import ModelSource
from cero.records import Request, Rollout, Sampling


class TransformersEngine:
    name = "transformers"

    def __init__(self, config: RolloutConfig, source: ModelSource, device: torch.device) -> None:
        self._model = source.load().eval().requires_grad_(False)
        self._device = device
        self._stop_ids = torch.tensor(source.stop_ids, device=device)
        self._max_concurrent = config.max_concurrent

    def generate(
        self, requests: Sequence[Request], sampling: Sampling
    ) -> Iterator[tuple[int, list[Rollout]]]:
        rows = [(request.prompt_ids, request.seed + n) for request in requests for n in range(request.count)]
        rollouts = (
            rollout
            for start in range(0, len(rows), self._max_concurrent)
            for rollout in self._sample(rows[start : start + self._max_concurrent], sampling)
        )
        for index, request in enumerate(requests):
            yield index, [next(rollouts) for _ in range(request.count)]

    def sleep(self) -> None:
        self._model.to("cpu")

    def wake(self, weights: Iterable[tuple[str, torch.Tensor]]) -> None:
        self._model.to(self._device)
        for name, weight in weights:
            self._model.get_parameter(name).copy_(weight)

    @torch.no_grad()
    def _sample(self, rows: Sequence[tuple[list[int], int]], sampling: Sampling) -> list[Rollout]:
        width = max(len(prompt) for prompt, _ in rows)
        inputs = torch.tensor(
            [[0] * (width - len(prompt)) + prompt for prompt, _ in rows], device=self._device
        )
        mask = torch.tensor([[0] * (width - len(p)) + [1] * len(p) for p, _ in rows], device=self._device)
        # Each row has its own random numbers, so its tokens do not depend on its neighbours.
        draws = np.stack([np.random.default_rng(seed).random(sampling.max_new_tokens) for _, seed in rows])
        stopped = torch.zeros(len(rows), dtype=torch.bool, device=self._device)
        lengths = torch.zeros(len(rows), dtype=torch.long, device=self._device)
        cache, tokens, logprobs = None, [], []
        for draw in torch.from_numpy(draws).to(self._device).T:
            positions = (mask.cumsum(1) - 1).clamp(min=0)[:, -inputs.shape[1] :]
            output = self._model(
                inputs,
                attention_mask=mask,
                position_ids=positions,
                past_key_values=cache,
                use_cache=True,
                logits_to_keep=1,
            )
            inputs, logprob = _pick(output.logits[:, -1].float(), draw, sampling)
            tokens.append(inputs)
            logprobs.append(logprob)
            lengths += ~stopped
            stopped |= torch.isin(inputs[:, 0], self._stop_ids)
            if stopped.all():
                break
            cache, mask = output.past_key_values, torch.nn.functional.pad(mask, (0, 1), value=1)
        all_tokens, all_logprobs = (
            torch.cat(tokens, 1).int().cpu().numpy(),
            torch.cat(logprobs, 1).cpu().numpy(),
        )
        return [
            Rollout(all_tokens[row, :length], all_logprobs[row, :length], not ended)
            for row, (length, ended) in enumerate(zip(lengths.tolist(), stopped.tolist(), strict=True))
        ]


def _pick(logits: torch.Tensor, draw: torch.Tensor, sampling: Sampling) -> tuple[torch.Tensor, torch.Tensor]:
    """From [rows, vocabulary] logits and a uniform number a row, the tokens and their log-probs: [rows, 1]."""
    logits = logits / (sampling.temperature or 1.0)
    if sampling.top_p < 1:
        logits = TopPLogitsWarper(sampling.top_p)(None, logits)
    logprobs = logits.log_softmax(-1)
    if sampling.temperature == 0:
        tokens = logprobs.argmax(-1, keepdim=True)
    else:
        cumulative = logprobs.exp().cumsum(-1, dtype=torch.float64)
        tokens = torch.searchsorted(cumulative, draw[:, None] * cumulative[:, -1:], right=True)
    return tokens, logprobs.gather(-1, tokens)
