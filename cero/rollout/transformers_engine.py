"""A small sampler on transformers, for where vLLM is not installed."""

import inspect
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice

import numpy as np
import torch
from transformers import TopPLogitsWarper

from cero.config.rollout import RolloutConfig
from cero.models.source import ModelSource
from cero.records import Request, Rollout, Sampling
from cero.rollout.progress import Progress, Row

STATE = "cache_params"  # what a model without attention calls its cache. It needs a mask only for the prompt
UNPADDED = ("deepseek_v4",)  # it compresses tokens in blocks, which padding would shift


class TransformersEngine:
    name = "transformers"

    def __init__(self, config: RolloutConfig, source: ModelSource, device: torch.device) -> None:
        self._model = source.load().eval().requires_grad_(False)
        for (
            weight
        ) in self._model.parameters():  # as in the learner, though transformers keeps some in float32
            weight.data = weight.data.to(source.dtype)
        self._cache_key = (
            STATE if STATE in inspect.signature(self._model.forward).parameters else "past_key_values"
        )
        self._device = device
        self._source, self._stop, self._max_concurrent = source, config.stop, config.max_concurrent
        self.decode_steps = 0

    def generate(
        self, requests: Sequence[Request], sampling: Sampling, enough: int | None = None
    ) -> Iterator[tuple[int, list[Rollout]]]:
        progress = Progress(requests, sampling, self._source, self._stop, enough)
        unpadded = self._source.config.model_type in UNPADDED
        for _, alike in groupby(progress.rows, key=lambda row: unpadded and len(row.context)):
            while (rows := list(islice(alike, self._max_concurrent))) and not progress.done:
                yield from self._sample(rows, progress, sampling)
        yield from progress.put_off()

    def sleep(self) -> None:
        self._model.to("cpu")

    def wake(self, weights: Iterable[tuple[str, torch.Tensor]]) -> None:
        self._model.to(self._device)
        own = self._model.state_dict()
        for name, weight in weights:
            own[name].copy_(weight)

    def close(self) -> None:
        self._model = None

    @torch.no_grad()
    def _sample(
        self, rows: Sequence[Row], progress: Progress, sampling: Sampling
    ) -> Iterator[tuple[int, list[Rollout]]]:
        width = max(len(row.context) for row in rows)
        inputs = torch.tensor([[0] * (width - len(r.context)) + r.context for r in rows], device=self._device)
        mask = torch.tensor(
            [[0] * (width - len(r.context)) + [1] * len(r.context) for r in rows], device=self._device
        )
        # Each row has its own random numbers, so its tokens do not depend on its neighbours.
        draws = np.stack([np.random.default_rng(row.seed).random(sampling.max_new_tokens) for row in rows])
        cache = None
        for draw in torch.from_numpy(draws).to(self._device).T:
            positions = (mask.cumsum(1) - 1).clamp(min=0)[:, -inputs.shape[1] :]
            output = self._model(
                inputs,
                attention_mask=None if self._cache_key == STATE and cache is not None else mask,
                position_ids=positions,
                use_cache=True,
                logits_to_keep=1,
                **{self._cache_key: cache},
            )
            self.decode_steps += 1
            inputs, logprobs = _pick(output.logits[:, -1].float(), draw, sampling)
            for row, token, logprob in zip(rows, inputs.tolist(), logprobs.tolist(), strict=True):
                if not row.ended:
                    progress.add(row, token, logprob)
                    yield from progress.completed_by(row)
            if progress.done or all(row.ended for row in rows):
                return
            # A row that has ended stands still, so that its position never passes the model's context.
            going = torch.tensor([[not row.ended] for row in rows], device=self._device)
            cache, mask = output[self._cache_key], torch.cat([mask, going], 1)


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
