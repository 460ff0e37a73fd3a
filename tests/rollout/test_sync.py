"""Weights reach the sampler. Each test has its own engine, so these stand apart from those that share one."""

import pytest

from tests.rollout.pair import Pair, largest_gap

pytestmark = pytest.mark.engines


@pytest.mark.parametrize("tied", [True, False], ids=["tied", "untied"])
@pytest.mark.parametrize(
    ("engine", "family"), [("vllm", "qwen3"), ("vllm", "qwen2"), ("vllm", "llama"), ("transformers", "qwen3")]
)
def test_after_an_update_the_sampler_has_the_learners_logprobs(
    engine, family, tied, model_folder, world, tmp_path
):
    with Pair(engine, model_folder(family, tied), world) as pair:
        pair.learner.update(pair.groups(), 1)
        pair.sync()
        pair.learner.export(tmp_path)
        groups = pair.groups()
        assert largest_gap(groups, tmp_path) < 1e-3
        assert largest_gap(groups, model_folder(family, tied)) > 0.1, (
            "waking must not bring back the base weights"
        )
        assert pair.learner.update(groups, 2)["logprob_gap"] < 1e-4
