"""The arithmetic of `make bench`, and the lengths that it gives both trainers."""

import json
from dataclasses import replace
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from transformers import GenerationConfig

from benchmarks.cache_capacity import Digits, require_same_games
from benchmarks.speed.__main__ import ratios
from benchmarks.speed.agent import over_built_in, require_same_episodes
from benchmarks.speed.cases import UNCOMPILED, Case, short_case
from benchmarks.speed.measuring import Turn, summarise
from benchmarks.speed.stages.cases import imitation
from benchmarks.speed.stages.comparing import fastest_in_cero, fastest_in_trl, require_same_work
from benchmarks.speed.tail import lengths_in_cero, lengths_in_transformers, log_normal_lengths
from cero.config import load_config
from cero.records import GroupRequest, Sampling
from cero.rollout.rows import Endings
from cero.rollout.scheduler import responses
from tests.reference import load_plain


def side(seconds, tokens, peak_bytes, log_normal=False):
    steps = [
        {"step_seconds": time, "batch_rollouts": 2, "response_tokens_mean": length}
        for time, length in zip(seconds, tokens, strict=True)
    ]
    return summarise([Turn(Case("", 3, (), log_normal=log_normal), 0, Path(), steps, peak_bytes, 100.0)])


def test_equal_steps_compare_by_their_medians_and_by_their_totals():
    ours = side([1, 2, 7], [5] * 3, 3)
    found = ratios(
        {"cero": ours, "cero_uncompiled": side([4] * 3, [5] * 3, 3), "trl": side([10] * 3, [5] * 3, 4)},
        by_token=False,
    )
    assert found == pytest.approx(
        {"speedup": 5, "speedup_of_totals": 3, "speedup_uncompiled": 2.5, "memory_ratio": 0.75}
    )
    assert ours["seconds_outside_steps"] == [90]


def test_shorter_responses_earn_no_speedup_and_the_first_step_is_left_out():
    ours, theirs = (
        side([50, 1, 1], [9, 5, 5], 1, log_normal=True),
        side([1, 2, 2], [9, 10, 10], 1, log_normal=True),
    )
    assert ratios({"cero": ours, "trl": theirs}, by_token=True)["speedup"] == 1


def test_a_variant_keeps_its_cases_type_and_steps():
    case = replace(short_case(), dtype="bfloat16").varied("uncompiled", UNCOMPILED)
    config = load_config("demo.yaml", case.settings)
    assert (config.model.dtype, config.trainer.max_steps, config.rollout.cpu_compile) == (
        "bfloat16",
        4,
        False,
    )
    assert load_config("demo.yaml", short_case().settings).model.dtype == "float32"


def test_lengths_are_log_normal():
    logs = np.log(list(islice(log_normal_lengths(0), 5000)))
    assert (np.exp(np.median(logs)), logs.std()) == pytest.approx((20, 0.8), rel=0.05)


def test_in_cero_a_carried_response_keeps_its_length():
    def rooms(*requests):
        endings = Endings(Sampling(8, 1.0), SimpleNamespace(), [])
        return [endings.tokens_left(job.row) for request in requests for job in responses(0, request)]

    with lengths_in_cero(iter([3, 20, 5, 1])):
        assert rooms(GroupRequest.of_tokens([1], 2, 10), GroupRequest.of_tokens([2], 1, 20)) == [3, 8, 5]
        assert rooms(GroupRequest.of_tokens([2], 1, 20), GroupRequest.of_tokens([3], 1, 30)) == [5, 1]


def test_in_transformers_each_row_ends_at_its_length(model_folder):
    model, end = load_plain(model_folder()), 5
    settings = GenerationConfig(max_new_tokens=8, eos_token_id=[end], pad_token_id=end)
    with lengths_in_transformers(iter([3, 6, 1])):
        rows = model.generate(input_ids=torch.tensor([[1, 2]] * 3), generation_config=settings)[:, 2:]
    assert [row.index(end) + 1 for row in rows.tolist()] == [3, 6, 1]


IMITATED = {"trained_tokens": 100, "loss": 0.5, "entropy": 0.4, "grad_norm": 5.0}
TAUGHT = IMITATED | {"teacher_kl": 0.5}


@pytest.mark.parametrize(
    ("ours", "key", "theirs"),
    [
        (IMITATED, "trained_tokens", 101),
        (IMITATED, "loss", 0.51),
        (IMITATED, "grad_norm", 10.0),
        (TAUGHT, "entropy", 0.41),
        (TAUGHT, "loss", 0.49),
        (TAUGHT, "loss", 1.1),
    ],
)
def test_other_work_is_not_compared(ours, key, theirs):
    require_same_work(ours, ours, 0.002)
    with pytest.raises(RuntimeError, match=f"^{key} is {ours[key]} in CERO and {theirs} in TRL"):
        require_same_work(ours, ours | {key: theirs}, 0.002)


def test_the_kl_over_the_whole_vocabulary_may_be_larger_and_later_steps_compare_tokens_alone():
    require_same_work(TAUGHT, TAUGHT | {"loss": 0.55}, 0.002)
    require_same_work(IMITATED, IMITATED | {"loss": 9}, None)
    with pytest.raises(RuntimeError, match="trained_tokens"):
        require_same_work(IMITATED, IMITATED | {"trained_tokens": 99}, None)


def test_trl_gets_its_fastest_learner_with_its_fastest_generator():
    trials = [
        {
            "settings": {"size": 2, "cache_implementation": "static"},
            "learner_seconds": 5,
            "generate_seconds": 3,
        },
        {"settings": {"size": 4}, "learner_seconds": 4, "generate_seconds": 4},
    ]
    assert fastest_in_trl(trials) == {"size": 4, "cache_implementation": "static"}


def test_ceros_trials_compare_by_token_with_the_teacher_and_without_generation():
    keys = ("settings", "step_seconds", "learner_seconds", "teacher_seconds", "all_tokens")
    rows = [("fewer", 5, 2, 2, 10), ("slow teacher", 9, 1, 8, 20), ("best", 99, 3, 3, 20)]
    assert fastest_in_cero([dict(zip(keys, row, strict=True)) for row in rows]) == "best"


def test_demonstrations_are_uneven_and_begin_differently(tmp_path):
    stage = imitation(tmp_path)
    config = load_config("demo.yaml", stage.timed.settings)
    assert config.is_sft_only
    rows = list(map(json.loads, Path(config.sft.data).read_text().splitlines()))
    assert len(rows) == len({row["prompt"][0]["content"].split()[0] for row in rows})
    lengths = [len(row["completion"][0]["content"]) for row in rows]
    assert max(lengths) > 3 * min(lengths)
    assert load_config("demo.yaml", stage.searched.settings).sft.epochs == len(stage.cero_trials)


EPISODES = {"batch_rollouts": 6, "turns_mean": 16, "response_tokens_mean": 128, "environment_failures": 0}


@pytest.mark.parametrize("key", [*EPISODES, "traces_mean", "forward_tokens"])
def test_other_episodes_are_not_compared(key):
    step = EPISODES | {"traces_mean": 1, "forward_tokens": 1000}
    other = step | {key: 1.1 * step[key] + 1}
    for require in [require_same_episodes, require_same_games][: 1 + (key in EPISODES)]:
        require(step, step)
        with pytest.raises(RuntimeError, match=key):
            require(other, step)


def test_the_agents_steps_are_set_over_those_of_built_in_tools():
    agent, built_in = {"step_seconds": 11, "generate_seconds": 3}, {"step_seconds": 10, "generate_seconds": 2}
    found = over_built_in({"agent": agent, "built_in": built_in})
    assert found == {"step_over_built_in": 1.1, "generate_over_built_in": 1.5}


def test_no_two_games_are_told_the_same_so_none_shares_anothers_cache():
    told = [text for game in (Digits(), Digits()) for text in (game.reset()[0], game.step("")[0])]
    assert len({text[:8] for text in told}) == 4 and len(set(map(len, told))) == 1
