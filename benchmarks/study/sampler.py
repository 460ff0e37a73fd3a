"""A sampler on the compiled layers.

It draws what the `transformers` engine draws, and the learner checks its log-probs on every step.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch

from benchmarks.study.layers import Tree, transposed
from cero.models.source import ModelSource
from cero.records import GroupRequest, Rollout, Sampling, StopReason
from cero.rollout.rows import Endings, Row
from cero.rollout.transformers_engine import Batches

ROWS_AT_ONCE = 256


class TinySampler:
    name = "numpy"
    decode_steps = 0

    def __init__(self, source: ModelSource) -> None:
        self._config, self._stop_ids = source.config, source.stop_ids

    def sleep(self) -> None: ...

    def close(self) -> None: ...

    def wake(self, weights: Iterable[tuple[str, torch.Tensor]]) -> None:
        named = dict(weights)
        self._layers, self._table = transposed(named), named["lm_head.weight"].numpy().copy()

    def generate(
        self,
        requests: Sequence[GroupRequest],
        sampling: Sampling,
        enough: int | None = None,
        watch: object = None,
    ) -> Iterator[tuple[int, list[Rollout]]]:
        assert enough is None, "it cannot put responses off"
        seeds = (request.seed + n for request in requests for n in range(request.count))
        draws = np.stack([np.random.default_rng(seed).random(sampling.max_new_tokens) for seed in seeds])
        tokens = np.concatenate([request.prompt.token_ids for request in requests])
        tree = Tree(self._config, *torch.empty((2, len(tokens) + draws.size), dtype=torch.long))
        parents, positions, nodes = tree.parents.numpy(), tree.positions.numpy(), len(tokens)
        widths = [len(request.prompt.token_ids) for request in requests]
        positions[:nodes] = np.concatenate([np.arange(width) for width in widths])
        parents[:nodes] = np.where(positions[:nodes] > 0, np.arange(nodes) - 1, -1)
        tips = np.repeat(np.cumsum(widths) - 1, [request.count for request in requests])
        hidden = self._states(tree, 0, tokens)[tips]
        picks, logprobs = np.zeros(draws.shape, np.int32), np.zeros(draws.shape, np.float32)
        going, lengths = np.arange(len(draws)), np.zeros(len(draws), int)
        for place in range(sampling.max_new_tokens):
            logits = hidden @ self._table.T
            logits = (logits - logits.max(-1, keepdims=True)) / sampling.temperature
            cumulative = np.exp(logits).cumsum(-1, dtype=np.float64)
            picked = (cumulative <= draws[going, place, None] * cumulative[:, -1:]).sum(-1)
            picks[going, place] = picked
            logprobs[going, place] = logits[np.arange(len(going)), picked] - np.log(cumulative[:, -1])
            lengths[going] += 1
            goes_on = (picked[:, None] != self._stop_ids).all(1)
            going, picked, tips = going[goes_on], picked[goes_on], tips[goes_on]
            if not len(going) or place + 1 == sampling.max_new_tokens:
                break
            new = np.arange(nodes, nodes + len(going))
            parents[new], positions[new] = tips, positions[tips] + 1
            hidden, tips, nodes = self._states(tree, nodes, picked), new, nodes + len(new)
        rollouts = (
            Rollout(
                ids[:end].copy(),
                values[:end].copy(),
                StopReason.ENDED if ids[end - 1] in self._stop_ids else StopReason.TRUNCATED,
            )
            for ids, values, end in zip(picks, logprobs, lengths, strict=True)
        )
        for index, request in enumerate(requests):
            yield index, [next(rollouts) for _ in range(request.count)]

    def decoding(self, endings: Endings, may_stop_early: bool) -> AbstractContextManager[Batches]:
        def sample(rows: Sequence[Row]) -> Iterator[Row | None]:
            for place, [drawn] in self.generate(
                [GroupRequest.of_tokens(r.context, 1, r.seed) for r in rows], endings.sampling
            ):
                endings.add(rows[place], drawn.token_ids.tolist(), drawn.logprobs.tolist())
                yield rows[place]
            yield None

        return nullcontext(Batches(sample, ROWS_AT_ONCE, alike_in_length=False))

    def _states(self, tree: Tree, first: int, tokens: np.ndarray) -> np.ndarray:
        return tree.forward(self._layers, first, torch.from_numpy(self._table[tokens])).numpy()
