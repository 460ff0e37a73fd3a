"""A small sampler on transformers, for where vLLM is not installed."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import groupby, islice
from typing import Any

import numpy as np
import torch
from transformers import TopPLogitsWarper

from cero.config.rollout import RolloutConfig
from cero.models.grammars import accept, banned_by
from cero.models.source import ModelSource
from cero.records import GroupRequest, Rollout, Sampling
from cero.rollout.rows import Endings, Row
from cero.rollout.scheduler import generate
from cero.user_code.threads import Watch, never_stop

STATE = "cache_params"  # what a model without attention calls its cache. It needs a mask only for the prompt
UNPADDED = ("deepseek_v4",)  # it compresses tokens in blocks, which padding would shift


class TransformersEngine:
    name = "transformers"

    def __init__(
        self, config: RolloutConfig, source: ModelSource, device: torch.device, model: Any = None
    ) -> None:
        """`model` is the source's, if that is loaded and on the device already."""
        self._model = (source.load() if model is None else model).eval().requires_grad_(False)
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
        self,
        requests: Sequence[GroupRequest],
        sampling: Sampling,
        enough: int | None = None,
        watch: Watch = never_stop,
    ) -> Iterator[tuple[int, list[Rollout]]]:
        endings = Endings(sampling, self._source, self._stop)
        return generate(self.decoding(endings, enough is not None), requests, enough, watch)

    def decoding(self, endings: Endings, may_stop_early: bool) -> AbstractContextManager["Batches"]:
        unpadded = self._source.config.model_type in UNPADDED
        return nullcontext(Batches(partial(self._sample, endings=endings), self._max_concurrent, unpadded))

    def sleep(self) -> None:
        self._model.to("cpu")

    def wake(self, weights: Iterable[tuple[str, torch.Tensor]]) -> None:
        self._model.to(self._device)
        own = self._model.state_dict()
        if self._source.seen_by and self._source.encoder:
            weights = self._source.encoder.taking_its_own(weights)
        for name, weight in weights:
            own[name].copy_(weight)

    def close(self) -> None:
        self._model = None

    @torch.no_grad()
    def _sample(self, rows: Sequence[Row], endings: Endings) -> Iterator[Row | None]:
        """Yields each row as it ends, and None after each pass."""
        width, sampling = max(len(row.context) for row in rows), endings.sampling
        inputs = torch.tensor([[0] * (width - len(r.context)) + r.context for r in rows], device=self._device)
        mask = torch.tensor(
            [[0] * (width - len(r.context)) + [1] * len(r.context) for r in rows], device=self._device
        )
        # Each row has its own random numbers, so its tokens do not depend on its neighbours.
        draws = np.stack([np.random.default_rng(row.seed).random(sampling.max_new_tokens) for row in rows])
        grammars = self._source.grammars
        matchers = {
            n: grammars.matcher(row.grammar, row.token_ids) for n, row in enumerate(rows) if row.grammar
        }
        cache, arguments = None, self._prompt_arguments(rows, inputs, mask)
        for draw in torch.from_numpy(draws).to(self._device).T:
            output = self._model(
                arguments.pop("input_ids"),
                attention_mask=None if self._cache_key == STATE and cache is not None else mask,
                use_cache=True,
                logits_to_keep=1,
                **arguments,
                **{self._cache_key: cache},
            )
            self.decode_steps += 1
            logits = output.logits[:, -1].float()
            logits[:, list(self._source.banned_ids)] = -torch.inf
            matchers = {n: matcher for n, matcher in matchers.items() if not rows[n].ended}
            for n, matcher in matchers.items():
                allowed = torch.as_tensor(grammars.next_mask(matcher), device=self._device)
                logits[n].masked_fill_(banned_by(allowed[None], logits.shape[1])[0], -torch.inf)
            inputs, logprobs = _pick(logits, draw, sampling)
            for n, matcher in matchers.items():
                accept(matcher, int(inputs[n]))
            for row, token, logprob in zip(rows, inputs.tolist(), logprobs.tolist(), strict=True):
                if not row.ended:
                    endings.add(row, token, logprob)
                    if row.ended:
                        yield row
            yield None
            # A row that has ended stands still, so that its position never passes the model's context.
            going = torch.tensor([[not row.ended] for row in rows], device=self._device)
            cache, mask = output[self._cache_key], torch.cat([mask, going], 1)
            arguments = {"input_ids": inputs, "position_ids": arguments["position_ids"][..., -1:] + going}

    def _prompt_arguments(
        self, rows: Sequence[Row], inputs: torch.Tensor, mask: torch.Tensor
    ) -> dict[str, Any]:
        """For the first pass. `inputs` are padded at the start."""
        arguments = {"input_ids": inputs, "position_ids": (mask.cumsum(1) - 1).clamp(min=0)}
        vision, encoder = self._source.seen_by, self._source.encoder
        if not (vision and encoder):
            return arguments
        if vision.family.has_grid:
            positions = inputs.new_zeros(3, *inputs.shape)
            for number, row in enumerate(rows):
                positions[:, number, -len(row.context) :] = torch.as_tensor(vision.positions(row.context))
            arguments["position_ids"] = positions
        return arguments | vision.model_inputs(inputs, encoder.features)


class Batches:
    """Rows that join wait until the batch before them has ended. Each one's whole context is then read."""

    cache_tokens: int | None = None

    def __init__(
        self, sample: Callable[[Sequence[Row]], Iterator[Row | None]], size: int, alike_in_length: bool
    ) -> None:
        self._sample, self._size, self._alike_in_length = sample, size, alike_in_length
        self._waiting: list[Row] = []
        self._batch: list[Row] = []
        self.computed_tokens = 0

    @property
    def busy(self) -> bool:
        return bool(self._waiting) or not all(row.ended for row in self._batch)

    def add(self, row: Row) -> None:
        self._waiting.append(row)

    def advance(self) -> Iterator[Row]:
        if all(row.ended for row in self._batch):
            _, alike = next(
                groupby(self._waiting, key=lambda row: self._alike_in_length and len(row.context))
            )
            self._batch = list(islice(alike, self._size))
            del self._waiting[: len(self._batch)]
            self._passes = self._sample(self._batch)
        while (row := next(self._passes)) is not None:
            self.computed_tokens += row.length
            yield row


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
