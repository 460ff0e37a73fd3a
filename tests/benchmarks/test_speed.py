"""The arithmetic of `make bench`, and the lengths that it gives both trainers."""

from dataclasses import replace
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from transformers import GenerationConfig

from benchmarks.speed.__main__ import ratios
from benchmarks.speed.cases import UNCOMPILED, Case, short_case
from benchmarks.speed.measuring import Turn, summarise
from benchmarks.speed.tail import lengths_in_cero, lengths_in_transformers, log_normal_lengths
from cero.config import load_config
from cero.records import Request, Sampling
from cero.rollout.progress import Progress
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
        progress = Progress(requests, Sampling(8, 1.0), SimpleNamespace(), [], None)
        return [progress.room(row) for row in progress.rows]

    with lengths_in_cero(iter([3, 20, 5, 1])):
        assert rooms(Request([1], 2, 10), Request([2], 1, 20)) == [3, 8, 5]
        assert rooms(Request([2], 1, 20), Request([3], 1, 30)) == [5, 1]


def test_in_transformers_each_row_ends_at_its_length(model_folder):
    model, end = load_plain(model_folder()), 5
    settings = GenerationConfig(max_new_tokens=8, eos_token_id=[end], pad_token_id=end)
    with lengths_in_transformers(iter([3, 6, 1])):
        rows = model.generate(input_ids=torch.tensor([[1, 2]] * 3), generation_config=settings)[:, 2:]
    assert [row.index(end) + 1 for row in rows.tolist()] == [3, 6, 1]
