from types import SimpleNamespace

import numpy as np
import pytest
import torch
from transformers import AutoConfig

from cero.errors import TrainingError
from cero.learner.guard import SyncGuard
from cero.models.source import ModelSource
from cero.records import Rollout, Sampling
from cero.rollout import vllm_models
from cero.training.preflight.agreement import require_agreement


def test_on_a_gpu_too_the_delta_rule_is_kept_from_vllm_in_float32(monkeypatch):
    config = AutoConfig.for_model("qwen3_next", num_hidden_layers=1, num_experts=2, num_experts_per_tok=1)
    source = ModelSource("m", config, None, [0], torch.float32)
    outline = source.outline()
    monkeypatch.setattr(ModelSource, "outline", lambda _: outline)
    monkeypatch.setattr(
        vllm_models,
        "torch",
        SimpleNamespace(float32=torch.float32, cuda=SimpleNamespace(is_available=lambda: True)),
    )
    assert "only in bfloat16" in vllm_models.why_not(source)


@pytest.mark.parametrize("needs_bfloat16", [False, True])
def test_float32_is_suggested_only_where_the_sampler_takes_it(needs_bfloat16):
    rollout = Rollout(np.zeros(4096, np.int32), np.zeros(4096, np.float32))
    engine = SimpleNamespace(name="vllm", needs_bfloat16=needs_bfloat16, generate=lambda *_: [(0, [rollout])])
    learner = SimpleNamespace(
        guard=SyncGuard(torch.bfloat16, 0.01), logprobs=lambda *_: rollout.logprobs + 0.02, shared=list
    )
    with pytest.raises(TrainingError, match="If it is rounding") as raised:
        require_agreement(engine, learner, [1], Sampling(8, 1.0))
    assert ("float32" in str(raised.value)) != needs_bfloat16
