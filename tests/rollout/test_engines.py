"""Real vLLM, and the transformers stand-in, against the real learner."""

import importlib.util
import logging
from dataclasses import replace

import pytest
import torch

from cero.config.rollout import RolloutConfig
from cero.errors import TrainingError, UserError
from cero.records import GroupRequest, Sampling
from cero.rollout.engine import choose_engine
from cero.rollout.seeds import derive_seed
from tests.rollout.pair import REQUESTS, Pair
from tests.setups import learn

pytestmark = pytest.mark.engines


def tokens(groups):
    return [[rollout.token_ids.tolist() for rollout in rollouts] for rollouts in groups]


@pytest.fixture(scope="module", params=["vllm", "transformers"])
def pair(request, model_folder, world):
    with Pair(request.param, model_folder(), world) as pair:
        yield pair


def test_without_sync_the_guard_trips(pair):
    learn(pair.learner, pair.groups(), 1)
    with pytest.raises(TrainingError, match="weights are out of sync"):
        learn(pair.learner, pair.groups(), 2)
    pair.sync()


def test_each_prompt_gets_its_own_group_size_and_distinct_samples(pair):
    groups = tokens(pair.sample())
    assert [len({tuple(response) for response in group}) for group in groups] == [5, 2, 1]


def test_samples_depend_on_the_seed_and_not_on_the_batch(pair):
    alone = tokens(pair.sample(REQUESTS[1:2]))[0]
    assert alone == tokens(pair.sample())[1]
    assert alone != tokens(pair.sample([GroupRequest.of_tokens([3, 1, 4], 2, 99)]))[0]


def test_more_prompt_tokens_than_one_pass_takes(pair):
    requests = [GroupRequest.of_tokens([first, *range(190)], 1, first) for first in range(30)]
    assert tokens(pair.sample(requests))[21:22] == tokens(pair.sample(requests[21:22]))


def test_the_models_own_top_k_and_top_p_are_not_applied(pair):
    [group] = tokens(pair.sample([GroupRequest.of_tokens([3], 64, 0)], Sampling(1, 2.0)))
    assert len({response[0] for response in group}) > 20


def test_greedy_and_a_narrow_top_p_agree(pair):
    greedy = tokens(pair.sample(sampling=Sampling(5, 0.0)))
    assert [len(group) for group in greedy] == [5, 2, 1]
    assert greedy == tokens(pair.sample(sampling=Sampling(5, 1.0, top_p=1e-4)))


def test_the_stop_token_is_kept_and_a_cut_off_response_is_marked(pair):
    [rollouts] = pair.sample([GroupRequest.of_tokens([3], 64, 0)], Sampling(40, 2.0))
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


def test_compiling_on_cpu_needs_a_compiler(monkeypatch):
    monkeypatch.setenv("CXX", "absent++")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_engine(RolloutConfig(), None, 1) == "vllm"
    with pytest.raises(UserError, match=r"cpu_compile needs absent\+\+"):
        choose_engine(RolloutConfig(cpu_compile=True), None, 1)


def test_tensor_parallel_must_divide_the_ranks():
    with pytest.raises(UserError, match="divisor of the 3 ranks"):
        choose_engine(RolloutConfig(tensor_parallel=2), None, 3)


def test_a_stop_string_ends_a_response_that_is_not_cut_off(pair, monkeypatch):
    [[whole]] = pair.sample(REQUESTS[2:], Sampling(60, 1.0))
    text = [pair.source.tokenizer.decode([token]) for token in whole.token_ids]
    end = next(n for n in range(2, 60) if (text[n - 2] + text[n - 1]).isascii())
    monkeypatch.setattr(pair.engine, "_stop", [text[end - 2] + text[end - 1]])
    [[stopped]] = pair.sample(REQUESTS[2:], Sampling(60, 1.0))
    assert (stopped.token_ids.tolist(), stopped.truncated) == (whole.token_ids[:end].tolist(), False)


def test_what_is_put_off_keeps_its_tokens_and_goes_on(pair):
    requests, sampling = [GroupRequest.of_tokens([3, n], 1, n) for n in range(64)], Sampling(40, 2.0)
    whole = pair.sample(requests, sampling)
    first = dict(pair.engine.generate(requests, sampling, enough=2))
    later = [replace(requests[n], begun=tuple(first[n])) for n in first if first[n][0].unfinished]
    assert len(first) == 64 and 50 < len(later) <= 62
    for request, [rollout] in zip(later, pair.sample(later, sampling), strict=True):
        [begun], [unbroken] = request.begun, whole[request.seed]
        kept = len(begun.token_ids)
        assert 0 < kept < len(rollout.token_ids) <= 40 and not rollout.unfinished
        assert rollout.token_ids[:kept].tolist() == unbroken.token_ids[:kept].tolist()
        assert rollout.logprobs[:kept].tolist() == begun.logprobs.tolist()
    due = [replace(request, due=True) for request in requests]
    assert not any(rollout.unfinished for _, [rollout] in pair.engine.generate(due, sampling, enough=1))


def test_under_a_gpus_asynchronous_scheduler_no_pass_stays_queued(pair, model_folder, world, monkeypatch):
    if pair.engine.name != "vllm" or world.device.type == "cuda":
        pytest.skip("it starts a second vLLM")
    from vllm.platforms.cpu import CpuPlatform

    check = CpuPlatform.check_and_update_config

    def as_on_a_gpu(settings):
        check(settings)
        settings.scheduler_config.async_scheduling = True

    monkeypatch.setattr(CpuPlatform, "check_and_update_config", staticmethod(as_on_a_gpu))
    requests, sampling = [GroupRequest.of_tokens([3, n], 1, n) for n in range(32)], Sampling(40, 2.0)
    with Pair("vllm", model_folder(), world) as ahead:
        core, settings = (
            ahead.engine._llm.llm_engine.engine_core.engine_core,
            ahead.engine._llm.llm_engine.vllm_config,
        )
        assert settings.scheduler_config.async_scheduling and core.batch_queue is not None
        for step, enough in enumerate((2, None), 1):
            assert len(dict(ahead.engine.generate(requests, sampling, enough))) == 32
            assert not core.batch_queue
            assert learn(ahead.learner, ahead.groups(), step)["logprob_gap"] < 1e-4
            ahead.sync()
        # The model's folder is a part of the key of vLLM's compiled code.
        assert settings.model_config.model == pair.engine._llm.llm_engine.vllm_config.model_config.model
