import json

import numpy as np
import pytest

from benchmarks.study.plan import STUDIES, runs_of
from benchmarks.study.results import Point, by_arm, first_crossing, mean_and_margin, table
from benchmarks.study.task import HELD_OUT_SIZE, TRAIN_SIZE, carries, write_task
from cero.config import load_config


def test_the_held_out_set_shares_no_pair_of_operands_with_training(tmp_path):
    train, held_out = (
        [json.loads(line)["problem"] for line in path.read_text().splitlines()]
        for path in write_task(tmp_path)
    )
    assert (len(set(train)), len(set(held_out))) == (TRAIN_SIZE, HELD_OUT_SIZE)
    pairs = [{frozenset(text.rstrip("?").split()[2::2]) for text in side} for side in (train, held_out)]
    assert not pairs[0] & pairs[1]


@pytest.mark.parametrize(("sum_", "count"), [("12 + 13", 0), ("90 + 90", 0), ("19 + 3", 1), ("199 + 1", 2)])
def test_carries(sum_, count):
    assert carries(f"What is {sum_}?") == count


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.name)
def test_the_arms_of_a_study_differ_only_in_how_they_spend_one_budget(study):
    configs = [load_config(study.config, run.overrides) for run in runs_of(study)]
    assert len({config.allocator.epochs * config.allocator.rollouts_per_prompt for config in configs}) == 1
    assert len({config.model_dump_json(exclude={"allocator"}) for config in configs}) == 1


def test_the_first_crossing_is_interpolated():
    x, y = np.array([0.0, 10, 20, 30]), np.array([0.1, 0.5, 0.2, 0.9])
    assert [first_crossing(x, y, target) for target in (0.05, 0.3, 0.55, 0.95)] == pytest.approx(
        [0, 5, 25, None]
    )


def test_the_margin_is_students():
    assert mean_and_margin(np.array([1.0, 2, 3])) == pytest.approx((2, 4.303 / 3**0.5))


def test_an_arm_that_learns_twice_as_fast_saves_half():
    points = [
        Point("study", arm, seed, step, 100 * step, 3.0 * step, 0.1 * speed * step, 0.5)
        for arm, speed in (("uniform", 1), ("fast", 2), ("slow", 0.5))
        for seed in range(2)
        for step in range(5)
    ]
    *_, fast, slow = table(by_arm(points, "study")).splitlines()
    assert fast == "| `fast` | 0.50 | 80.0 ± 0.0 | +40.0 ± 0.0 | 200 | 2.00× | 6 |"
    assert "not reached" in slow
