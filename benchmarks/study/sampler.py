"""The tiny model's sampler in NumPy. On a model this small, transformers spends its time on its own calls.

It draws what the `transformers` engine draws, and the learner checks its log-probs on every step.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cero.models.source import ModelSource
from cero.records import Request, Rollout, Sampling


class TinySampler:
    name = "numpy"
    decode_steps = 0

    def __init__(self, source: ModelSource) -> None:
        self._config, self._stop_ids = source.config, source.stop_ids
        self._weights: dict[str, np.ndarray] = {}

    def sleep(self) -> None: ...

    def close(self) -> None: ...

    def wake(self, weights: Iterable[tuple[str, Any]]) -> None:
        self._weights = {name.removesuffix(".weight"): weight.numpy().T.copy() for name, weight in weights}

    def generate(
        self, requests: Sequence[Request], sampling: Sampling, enough: int | None = None
    ) -> Iterator[tuple[int, list[Rollout]]]:
        assert enough is None, "it cannot put responses off"
        width = max(len(request.prompt_ids) for request in requests)
        tokens = np.array([[0] * (width - len(r.prompt_ids)) + r.prompt_ids for r in requests])
        positions = np.arange(width) - np.array([[width - len(r.prompt_ids)] for r in requests])
        cache: dict[str, np.ndarray] = {}
        logits = self._next_logits(tokens, positions, cache)
        owners = np.repeat(np.arange(len(requests)), [request.count for request in requests])
        logits, positions, cache = logits[owners], positions[owners], {k: v[owners] for k, v in cache.items()}
        seeds = (request.seed + n for request in requests for n in range(request.count))
        draws = np.stack([np.random.default_rng(seed).random(sampling.max_new_tokens) for seed in seeds])
        picks, logprobs = np.zeros(draws.shape, np.int32), np.zeros(draws.shape, np.float32)
        going, lengths = np.arange(len(draws)), np.zeros(len(draws), int)
        for place in range(sampling.max_new_tokens):
            logits = (logits - logits.max(-1, keepdims=True)) / sampling.temperature
            cumulative = np.exp(logits).cumsum(-1, dtype=np.float64)
            picks[going, place] = picked = (cumulative <= draws[going, place, None] * cumulative[:, -1:]).sum(
                -1
            )
            logprobs[going, place] = logits[np.arange(len(going)), picked] - np.log(cumulative[:, -1])
            lengths[going] += 1
            if not (goes_on := (picked[:, None] != self._stop_ids).all(1)).all():
                going, picked, positions = going[goes_on], picked[goes_on], positions[goes_on]
                cache = {name: values[goes_on] for name, values in cache.items()}
            if not len(going) or place + 1 == sampling.max_new_tokens:
                break
            positions = np.hstack([positions, positions[:, -1:] + 1])
            logits = self._next_logits(picked[:, None], positions, cache)
        rollouts = (
            Rollout(ids[:end].copy(), values[:end].copy(), ids[end - 1] not in self._stop_ids)
            for ids, values, end in zip(picks, logprobs, lengths, strict=True)
        )
        for index, request in enumerate(requests):
            yield index, [next(rollouts) for _ in range(request.count)]

    def _next_logits(
        self, tokens: np.ndarray, positions: np.ndarray, cache: dict[str, np.ndarray]
    ) -> np.ndarray:
        """Qwen3 on the new `tokens`. `positions` covers the cached ones too, and is negative on padding."""
        config, weights, (rows, new) = self._config, self._weights, tokens.shape
        size, half = config.head_dim, config.head_dim // 2
        angles = positions[:, None, -new:, None] * config.rope_parameters["rope_theta"] ** (
            -np.arange(half) / half
        )
        cos, sin = np.cos(angles).astype(np.float32), np.sin(angles).astype(np.float32)
        visible = (positions[:, None] >= 0) & (positions[:, None] <= positions[:, -new:, None])
        mask = np.where(visible, np.float32(0), np.float32(-1e9))[:, None, None]

        def norm(x: np.ndarray, name: str) -> np.ndarray:
            squares = np.einsum("...i,...i->...", x, x)[..., None]
            return x * (squares / x.shape[-1] + config.rms_norm_eps) ** -0.5 * weights[name]

        def heads(x: np.ndarray, name: str) -> np.ndarray:
            return (x @ weights[f"{name}_proj"]).reshape(rows, new, -1, size).swapaxes(1, 2)

        def turned(x: np.ndarray, name: str) -> np.ndarray:
            x = norm(heads(x, name), f"{name}_norm")
            low, high = x[..., :half], x[..., half:]
            return np.concatenate([low * cos - high * sin, high * cos + low * sin], -1)

        def cached(x: np.ndarray, name: str) -> np.ndarray:
            cache[name] = np.concatenate([cache[name], x], 2) if name in cache else x
            return cache[name][:, :, None]

        hidden = weights["model.embed_tokens"].T[tokens.ravel()]
        for layer in (f"model.layers.{number}" for number in range(config.num_hidden_layers)):
            x, part = norm(hidden, f"{layer}.input_layernorm"), f"{layer}.self_attn"
            keys, values = (
                cached(turned(x, f"{part}.k"), f"{part}.k"),
                cached(heads(x, f"{part}.v"), f"{part}.v"),
            )
            queries = turned(x, f"{part}.q").reshape(rows, config.num_key_value_heads, -1, new, size)
            scores = queries @ keys.swapaxes(-1, -2) * size**-0.5 + mask
            scores = np.exp(scores - scores.max(-1, keepdims=True))
            mixed = (scores / scores.sum(-1, keepdims=True) @ values).transpose(0, 3, 1, 2, 4)
            hidden = hidden + mixed.reshape(rows * new, -1) @ weights[f"{part}.o_proj"]
            x = norm(hidden, f"{layer}.post_attention_layernorm")
            gate, up = x @ weights[f"{layer}.mlp.gate_proj"], x @ weights[f"{layer}.mlp.up_proj"]
            hidden = hidden + (gate / (1 + np.exp(-gate)) * up) @ weights[f"{layer}.mlp.down_proj"]
        return norm(hidden[new - 1 :: new], "model.norm") @ weights["lm_head"]
