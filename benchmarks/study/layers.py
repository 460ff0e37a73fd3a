"""The built-in models' layers, compiled from layers.c. At this size torch spends its time between its kernels."""

import ctypes
import subprocess
import tempfile
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import torch

from cero.learner.grpo import Learner
from cero.learner.head import Shaping
from cero.learner.packing import Packed
from cero.learner.policy import Policy

SHAPE = {"hidden_size": 64, "intermediate_size": 128, "head_dim": 32, "num_attention_heads": 4}
CACHED_FLOATS = 256  # a node's keys and values in both layers
# In the order of the C struct. The parts of a tuple are one matrix there.
LAYER = (
    ("input_layernorm",),
    ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    ("self_attn.q_norm", "self_attn.k_norm"),
    ("self_attn.o_proj",),
    ("post_attention_layernorm",),
    ("mlp.gate_proj", "mlp.up_proj"),
    ("mlp.down_proj",),
)
PARTS = [[f"model.layers.{n}.{name}.weight" for name in names] for n in (0, 1) for names in LAYER]
PARTS += [["model.norm.weight"]]
COMPILE = "cc -O3 -march=native -mtune=generic -fno-math-errno -Wno-psabi -shared -fPIC"


@cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [*COMPILE.split(), Path(__file__).with_suffix(".c"), "-o", f"{folder}/layers.so"], check=True
        )
        return ctypes.CDLL(f"{folder}/layers.so")


def _constant(name: str) -> int:
    return ctypes.c_int.in_dll(_library(), name).value


def _address(tensor: torch.Tensor) -> ctypes.c_void_p:
    return ctypes.c_void_p(tensor.data_ptr())


@cache
def _turns(theta: float) -> torch.Tensor:
    angles = torch.arange(_constant("longest"))[:, None] * theta ** (-torch.arange(16) / 16)
    return torch.cat([angles.cos(), angles.sin()], 1)


def transposed(weights: Mapping[str, torch.Tensor]) -> torch.Tensor:
    """As the forward pass takes them."""
    flat = torch.cat([torch.cat([weights[name] for name in names]).t().flatten() for names in PARTS])
    assert len(flat) == _constant("weight_floats") and flat.dtype == torch.float32
    return flat


class Tree:
    """Tokens that each attend to their ancestors. A root's parent is −1."""

    def __init__(self, config: Any, parents: torch.Tensor, positions: torch.Tensor) -> None:
        assert config.model_type == "qwen3" and all(getattr(config, k) == v for k, v in SHAPE.items())
        self.parents, self.positions = parents, positions
        self.cache = torch.empty(len(parents), CACHED_FLOATS)
        parts = (parents, positions, _turns(config.rope_parameters["rope_theta"]), self.cache)
        self.struct = (ctypes.c_void_p * len(parts))(*map(_address, parts))

    def forward(
        self, weights: torch.Tensor, first: int, states: torch.Tensor, tape: torch.Tensor | None = None
    ) -> torch.Tensor:
        """Overwrites the embeddings of the nodes from `first` on with their hidden states."""
        assert self.positions.numpy()[first : first + len(states)].max() < _constant("longest")
        kept = None if tape is None else _address(tape)
        _library().forward(_address(weights), self.struct, first, len(states), _address(states), kept)
        return states


class _Layers(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tree: Tree, embeddings: torch.Tensor, *weights: torch.Tensor) -> torch.Tensor:
        ctx.tree, ctx.tape = tree, torch.empty(len(embeddings), _constant("tape_floats"))
        ctx.save_for_backward(*weights)
        named = dict(zip((name for names in PARTS for name in names), weights, strict=True))
        return tree.forward(transposed(named), 0, embeddings.clone(), ctx.tape)

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        weights, states = ctx.saved_tensors, grads[0].contiguous().clone()
        flat = torch.cat([weight.flatten() for weight in weights])
        gradient, of_cache = torch.zeros_like(flat), torch.zeros_like(ctx.tree.cache)
        _library().backward(
            *map(_address, (flat, gradient)),
            *(ctx.tree.struct, _address(of_cache), len(states)),
            *map(_address, (states, ctx.tape)),
        )
        pieces = gradient.split([weight.numel() for weight in weights])
        return None, states, *(piece.view_as(weight) for piece, weight in zip(pieces, weights, strict=True))


class CompiledPolicy(Policy):
    @cached_property
    def _weights(self) -> list[torch.Tensor]:
        return [self.get_parameter(name) for names in PARTS for name in names]

    def forward(self, batch: Packed) -> torch.Tensor:
        if not torch.is_grad_enabled():  # the features are read by hooks on torch's own layers
            return super().forward(batch)
        parents = torch.full_like(batch.positions, -1)
        filling = parents.numpy()
        for path in batch.paths:
            filling[path[1:]] = path[:-1]
        hidden = _Layers.apply(
            Tree(self.model.config, parents, batch.positions),
            self.model.embed_tokens.weight.index_select(0, batch.token_ids),
            *self._weights,
        )
        return self.lm_head(hidden, batch.predictors, batch.targets)


class CompiledLearner(Learner):
    def _as_policy(self, causal_lm: Any) -> torch.nn.Module:
        config = self._config
        return CompiledPolicy(
            causal_lm, Shaping(config.rollout.temperature), config.learner.logit_chunk_tokens
        )
