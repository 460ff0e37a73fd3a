"""Real vLLM, and the transformers stand-in, against the real learner."""

import importlib.util
import logging

import numpy as np
import pytest
import torch

from cero.config.rollout import RolloutConfig
from cero.errors import TrainingError, UserError
from cero.learner.grpo import Learner
from cero.models.source import open_model
from cero.records import Group, Request, Sampling, Verdict
from cero.rollout.engine import choose_engine, start_engine
from cero.rollout.seeds import derive_seed
from tests.factories import make_config
from tests.reference import load_plain, response_logprobs

pytestmark = pytest.mark.engines

# The long prompt fills several of vLLM's cache blocks, so a stale prefix cache would show.
REQUESTS = [Request(list(range(100)), 5, 11), Request([3, 1, 4], 2, 12), Request([9], 1, 13)]
SAMPLING = Sampling(max_new_tokens=12, temperature=0.7)
# Collecting a vLLM engine destroys torch's process group, which the other tests in this process share.
KEPT_ALIVE = []


class Pair:
    def __init__(self, name, folder, world):
        config = make_config(folder, f"rollout.temperature={SAMPLING.temperature}")
        self.source = open_model(config.model)
        self.engine = start_engine(name, config.rollout, self.source, world.device, context=256)
        KEPT_ALIVE.append(self.engine)
        self.learner = Learner(config, self.source, world)
        self.sync()

    def sync(self):
        self.engine.sleep()
        self.engine.wake(self.learner.policy.named_weights())

    def sample(self, requests=REQUESTS, sampling=SAMPLING):
        done = dict(self.engine.generate(requests, sampling))
        return [done[index] for index in range(len(requests))]

    def groups(self):
        return [
            Group(request.prompt_ids, rollouts, [Verdict(n % 2, n % 2 == 1) for n in range(request.count)])
            for request, rollouts in zip(REQUESTS, self.sample(), strict=True)
        ]


def tokens(groups):
    return [[rollout.token_ids.tolist() for rollout in rollouts] for rollouts in groups]


def largest_gap(groups, folder):
    model = load_plain(folder).requires_grad_(False)
    return max(
        np.abs(
            response_logprobs(model, group.prompt_ids, r.token_ids, SAMPLING.temperature).numpy() - r.logprobs
        ).max()
        for group in groups
        for r in group.rollouts
    )


@pytest.fixture(scope="module", params=["vllm", "transformers"])
def pair(request, model_folder, world):
    return Pair(request.param, model_folder(), world)


@pytest.mark.parametrize("tied", [True, False], ids=["tied", "untied"])
@pytest.mark.parametrize(
    ("engine", "family"), [("vllm", "qwen3"), ("vllm", "qwen2"), ("vllm", "llama"), ("transformers", "qwen3")]
)
def test_after_an_update_the_sampler_has_the_learners_logprobs(
    engine, family, tied, model_folder, world, tmp_path
):
    pair = Pair(engine, model_folder(family, tied), world)
    pair.learner.update(pair.groups(), 1)
    pair.sync()
    pair.learner.export(tmp_path)
    groups = pair.groups()
    assert largest_gap(groups, tmp_path) < 1e-3
    assert largest_gap(groups, model_folder(family, tied)) > 0.1, (
        "waking must not bring back the base weights"
    )
    assert pair.learner.update(groups, 2)["logprob_gap"] < 1e-4


def test_without_sync_the_guard_trips(pair):
    pair.learner.update(pair.groups(), 1)
    with pytest.raises(TrainingError, match="weights are out of sync"):
        pair.learner.update(pair.groups(), 2)
    pair.sync()


def test_each_prompt_gets_its_own_group_size_and_distinct_samples(pair):
    groups = tokens(pair.sample())
    assert [len({tuple(response) for response in group}) for group in groups] == [5, 2, 1]


def test_samples_depend_on_the_seed_and_not_on_the_batch(pair):
    alone = tokens(pair.sample(REQUESTS[1:2]))[0]
    assert alone == tokens(pair.sample())[1]
    assert alone != tokens(pair.sample([Request([3, 1, 4], 2, 99)]))[0]


def test_more_prompt_tokens_than_one_pass_takes(pair):
    requests = [Request([first, *range(190)], 1, first) for first in range(30)]
    assert tokens(pair.sample(requests))[21:22] == tokens(pair.sample(requests[21:22]))


def test_the_models_own_top_k_and_top_p_are_not_applied(pair):
    [group] = tokens(pair.sample([Request([3], 64, 0)], Sampling(1, 2.0)))
    assert len({response[0] for response in group}) > 20


def test_greedy_and_a_narrow_top_p_agree(pair):
    greedy = tokens(pair.sample(sampling=Sampling(5, 0.0)))
    assert [len(group) for group in greedy] == [5, 2, 1]
    assert greedy == tokens(pair.sample(sampling=Sampling(5, 1.0, top_p=1e-4)))


def test_the_stop_token_is_kept_and_a_cut_off_response_is_marked(pair):
    [rollouts] = pair.sample([Request([3], 64, 0)], Sampling(40, 2.0))
    [stop] = pair.source.stop_ids
    assert {rollout.truncated for rollout in rollouts} == {True, False}
    for rollout in rollouts:
        assert len(rollout.logprobs) == len(rollout.token_ids)
        assert stop not in rollout.token_ids[:-1]
        assert len(rollout.token_ids) == 40 if rollout.truncated else rollout.token_ids[-1] == stop


def test_sampling_ignores_torchs_global_random_state(pair):
    torch.manual_seed(1)
    first = tokens(pair.sample())
    torch.manual_seed(2)
    assert first == tokens(pair.sample())


def test_seeds_differ_by_run_prompt_and_visit_and_never_change():
    assert (
        len({derive_seed(run, prompt, visit) for run in (0, 1) for prompt in "ab" for visit in (0, 1)}) == 8
    )
    assert derive_seed(0, "a", 0) == 355169849421298552  # a resumed run depends on it


def test_without_vllm_the_stand_in_says_so(monkeypatch, caplog):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with caplog.at_level(logging.WARNING, "cero"):
        assert choose_engine(RolloutConfig(), None, 1) == "transformers"
    assert "transformers engine stands in" in caplog.text
    with pytest.raises(UserError, match="not installed"):
        choose_engine(RolloutConfig(engine="vllm"), None, 1)


def test_tensor_parallel_must_divide_the_ranks():
    with pytest.raises(UserError, match="divisor of the 3 ranks"):
        choose_engine(RolloutConfig(tensor_parallel=2), None, 3)
