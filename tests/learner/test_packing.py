from itertools import pairwise

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from cero.batch.weighing import weigh
from cero.config.learner import LossConfig
from cero.learner import attention
from cero.learner.head import ChunkedHead, Shaping
from cero.learner.loss import token_loss
from cero.learner.packing import pack
from cero.learner.policy import Policy
from cero.models.source import open_model
from cero.records import Rollout, Sample
from tests.factories import make_config, make_groups
from tests.reference import load_plain

CPU = torch.device("cpu")


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.numel())
        return result


def sample(prompt, response):
    return Sample(prompt, Rollout(np.array(response, np.int32), np.zeros(len(response), np.float32)), 1, 1)


def test_shared_prefixes_are_held_once():
    samples = [sample([1, 2, 3], [4, 5, 6]), sample([1, 9], [7]), sample([1, 2, 3], [4, 8, 6])]
    packed = pack(samples, CPU, varlen=False)
    assert packed.token_ids.tolist() == [1, 2, 3, 4, 5, 8, 9]
    assert packed.positions.tolist() == [0, 1, 2, 3, 4, 4, 1]
    assert packed.predictors.tolist() == [2, 3, 4, 6, 2, 3, 5]
    assert packed.targets.tolist() == [4, 5, 6, 7, 4, 8, 6]


def test_no_tensor_grows_with_tokens_times_vocabulary():
    tokens, vocabulary, chunk = 400, 1000, 16
    hidden = torch.randn(tokens, 4, requires_grad=True)
    head = ChunkedHead(torch.nn.Parameter(torch.randn(vocabulary, 4)), Shaping(0.7), chunk)
    with LargestTensor() as largest:
        head(hidden, torch.arange(tokens), torch.arange(tokens)).sum().backward()
    assert largest.elements == chunk * vocabulary


def test_no_tensor_grows_with_the_square_of_a_long_group(model_folder):
    policy = Policy(
        open_model(make_config(model_folder()).model).load(attention.PACKED_ATTENTION), Shaping(1.0), 64
    )
    length = 2000
    packed = pack([sample([1, 2], [first] * length) for first in (3, 4)], CPU, varlen=False)
    with LargestTensor() as largest:
        policy(packed).sum().backward()
    assert 0 < largest.elements < length**2 / 4


def test_the_variable_length_layout_gives_the_same_logprobs(model_folder, world, monkeypatch):
    """On a GPU this runs FlashAttention. That has no CPU kernel, so here its documented contract stands in."""

    def contract(query, key, value, query_ends, key_ends, max_q, max_k, *, scale, window_size, enable_gqa):
        assert (query_ends.dtype, window_size) == (torch.int32, (-1, 0))
        assert torch.equal(query_ends, key_ends)
        assert max_q == max_k == query_ends.diff().max()
        parts = [
            [x[a:b].transpose(0, 1) for x in (query, key, value)] for a, b in pairwise(query_ends.tolist())
        ]
        attend = torch.nn.functional.scaled_dot_product_attention
        return torch.cat(
            [attend(*p, is_causal=True, scale=scale, enable_gqa=enable_gqa).transpose(0, 1) for p in parts]
        )

    on_gpu = world.device.type == "cuda"
    if not on_gpu:
        monkeypatch.setattr(attention, "varlen_attn", contract)
    source = open_model(
        make_config(model_folder(), f"model.dtype={'bfloat16' if on_gpu else 'float32'}").model
    )
    policy = Policy(source.load(attention.PACKED_ATTENTION), Shaping(1.0), 64).to(world.device)
    packed = pack(
        weigh(make_groups(load_plain(model_folder())), LossConfig(), None), world.device, varlen=True
    )
    assert (policy(packed) - packed.sampler_logprobs).abs().mean() < (0.05 if on_gpu else 1e-5)


def test_importance_weights_do_not_collapse_on_a_long_response():
    learner = torch.full((8000,), -1.0)
    terms = token_loss(LossConfig(), learner, learner, learner + 0.01, None, torch.ones(8000))
    assert terms.loss.mean().item() == pytest.approx(-0.99, abs=1e-3)
