"""Weights reach the sampler. Each test has its own engine, so these stand apart from those that share one."""

import os

import pytest
import torch

from cero.errors import TrainingError
from tests.rollout.pair import Pair, largest_gap
from tests.setups import learn

pytestmark = pytest.mark.engines


@pytest.mark.parametrize("tied", [True, False], ids=["tied", "untied"])
@pytest.mark.parametrize(
    ("engine", "family"), [("vllm", "qwen3"), ("vllm", "qwen2"), ("vllm", "llama"), ("transformers", "qwen3")]
)
def test_after_an_update_the_sampler_has_the_learners_logprobs(
    engine, family, tied, model_folder, world, tmp_path
):
    with Pair(engine, model_folder(family, tied), world) as pair:
        learn(pair.learner, pair.groups(), 1)
        pair.sync()
        pair.learner.export(tmp_path)
        groups = pair.groups()
        assert largest_gap(groups, tmp_path) < 1e-3
        assert largest_gap(groups, model_folder(family, tied)) > 0.1, (
            "waking must not bring back the base weights"
        )
        assert learn(pair.learner, groups, 2)["logprob_gap"] < 1e-4


def test_a_sleeping_vllm_gives_up_its_memory_and_samples_the_same_after_waking(model_folder, world):
    with Pair("vllm", model_folder(), world) as pair:
        before = pair.sample()
        [runner] = pair.engine._llm.collective_rpc(lambda worker: worker.model_runner)
        assert any(cache.any() for cache in runner.kv_caches)
        pair.engine.sleep()
        if world.device.type == "cpu":
            model = runner.get_model()
            assert model.model.embed_tokens.weight is None
            assert not runner.kv_caches[1].flatten()[:-4096].any()  # only whole pages can go
        with pytest.raises(TrainingError, match="asleep"):
            pair.sample()
        pair.sync()
        for old, new in zip(before, pair.sample(), strict=True):
            assert [r.logprobs.tolist() for r in old] == [r.logprobs.tolist() for r in new]


@pytest.mark.skipif(torch.cuda.is_available(), reason="on a GPU, the sync guard catches this")
def test_a_layer_that_got_no_weights_does_not_run_on_its_old_ones(model_folder, world):
    with Pair("vllm", model_folder(), world) as pair:
        pair.engine.wake(each for each in pair.learner.named_weights() if "0.mlp.down_proj" not in each[0])
        with pytest.raises(TrainingError, match="took no weights"):
            pair.sample()


def test_triton_is_told_to_multiply_in_full_float32(model_folder, world, monkeypatch):
    monkeypatch.delenv("TRITON_F32_DEFAULT", raising=False)
    with Pair("vllm", model_folder(), world):
        assert os.environ["TRITON_F32_DEFAULT"] == "ieee"


@pytest.mark.families
def test_a_compiled_sampler_follows_the_learner(model_folder, world, tmp_path):
    with Pair("vllm", model_folder(), world, "rollout.cpu_compile=true", "rollout.cuda_graphs=true") as pair:
        assert pair.engine._llm.apply_model(lambda model: model.model.do_not_compile) == [False]
        learn(pair.learner, pair.groups(), 1)
        pair.sync()
        pair.learner.export(tmp_path)
        groups = pair.groups()
        assert largest_gap(groups, tmp_path) < 1e-3 < 0.1 < largest_gap(groups, model_folder())
