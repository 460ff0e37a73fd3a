import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.study.ledger import Outcome, read_ledger
from benchmarks.study.plan import ARMS, STUDIES, Trial
from benchmarks.study.results import Arm, break_even, saving, train_arm
from benchmarks.study.search import BATCH_MOVES, RATE_MOVES, climb
from benchmarks.study.tables import accuracy_table, saving_text
from benchmarks.study.task import carries
from cero.config import load_config
from tests.commands import ROOT

TRIAL = Trial("easy", "grpo_8", 1e-4, 8, 100, 0)


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_the_held_out_set_shares_no_pair_of_operands_with_training(study, tmp_path):
    train, held_out = (
        [json.loads(line)["problem"] for line in path.read_text().splitlines()]
        for path in study.pool.write(tmp_path)
    )
    assert (len(train), len(held_out)) == (study.pool.size, study.pool.held_out_size)
    # Two of the third pool's kinds overlap, and the reader merges the copies.
    distinct = (1463, 481) if study.pool.name == "third" else (len(train), len(held_out))
    assert (len(set(train)), len(set(held_out))) == distinct
    pairs = [{frozenset(text.strip("What is?").split(" + ")) for text in side} for side in (train, held_out)]
    assert not pairs[0] & pairs[1]
    assert not set(study.seeds) & set(study.search_seeds)


@pytest.mark.parametrize(("operands", "count"), [((12, 13), 0), ((90, 90), 0), ((19, 3), 1), ((199, 1), 2)])
def test_carries(operands, count):
    assert carries(*operands) == count


def test_the_arms_differ_only_in_their_allocator_baseline_and_replay(tmp_path):
    configs = [
        load_config(STUDIES["easy"].config, replace(TRIAL, arm=arm).overrides(tmp_path)) for arm in ARMS
    ]
    own = {"allocator": True, "loss": {"baseline", "posterior_scale", "thin_below"}, "trainer": {"replay"}}
    assert len({config.model_dump_json(exclude=own) for config in configs}) == 1
    assert {config.allocator.budget for config in configs} == {100}


def test_the_climb_ends_at_a_peak_however_far_that_is():
    assert climb(
        lambda cell: -((cell[0] - cell[1] - 2) ** 2) - (cell[1] + 3) ** 2, RATE_MOVES + BATCH_MOVES
    ) == (-1, -3)


def arm(name, speed):
    budgets, noise = (100, 200, 400, 800), np.random.default_rng(len(name))
    rows = [
        [Outcome(np.log(speed * b) + noise.normal(0, 0.05), 0, 0, 0, 0) for _ in range(5)] for b in budgets
    ]
    return Arm(replace(TRIAL, arm=name), budgets, rows)


@pytest.mark.parametrize("speed", [3, 0.5])
def test_the_saving_is_the_ratio_of_budgets_at_equal_accuracy(speed):
    value, low, high = saving(arm("slow", 1), arm("other", speed))
    assert 0.8 * speed < low < value < high < 1.2 * speed


def test_a_saving_beyond_the_budgets_tried_is_shown_as_a_bound():
    assert saving_text(arm("slow", 1), arm("other", 50)) == "≥8.0× [≥8.0, ≥8.0]"


def test_the_break_even_share():
    assert [break_even(0.25, 2.5), break_even(0.5, 0.9), break_even(1.2, 2)] == [
        pytest.approx(2 / 3),
        0,
        None,
    ]


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_the_published_tables_follow_from_the_published_runs(study):
    run = read_ledger(ROOT / "docs/study.csv").__getitem__
    text = accuracy_table({name: train_arm(study, name, run) for name in study.arms})
    assert text in (ROOT / "docs/study.md").read_text()


@pytest.mark.engines
def test_the_quick_sampler_trains_as_the_transformers_engine_does(tmp_path, world, monkeypatch):
    from benchmarks.study import quick

    trial = replace(TRIAL, arm="cero_learned", budget=64)
    ours = quick.QuickRunner(tmp_path)(trial)
    monkeypatch.setattr(quick.TinySampler, "name", "unused")
    theirs = quick.QuickRunner(tmp_path)(trial)
    assert ours.generated_tokens == theirs.generated_tokens
    assert ours.accuracy == pytest.approx(theirs.accuracy, abs=0.01)
