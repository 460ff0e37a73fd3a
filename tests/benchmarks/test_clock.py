"""The task, the search and the arithmetic of the race on SmolLM2."""

from math import inf
from types import SimpleNamespace

import pytest

from benchmarks.clock.__main__ import best_rate, remembered, results_table
from benchmarks.clock.in_trl import rewards
from benchmarks.clock.racing import Curve, read_curve
from benchmarks.clock.start import CONFIG
from benchmarks.clock.totals import PARTS, every_step_right, problems, worked
from cero.config import load_config
from cero.runs import folder as files
from cero.runs.folder import RunFolder, json_lines


@pytest.mark.parametrize(
    ("response", "reward"),
    [
        ("4+3=7, 7+8=15, 15+2=17", 1),
        ("4 + 3 = 7; 7 + 8 = 15; 15 + 2 = 17.", 1),
        ("4+3=7, 7+8=16, 15+2=17", 0),
        ("4+3=7, 7+8=15, 15+2=17, 17+1=18", 0),
        ("4+3+8+2=17", 0),
    ],
)
def test_every_step_has_to_be_right(response, reward):
    assert every_step_right(response, worked([4, 3, 8, 2])) == reward


def test_no_sum_is_in_two_parts():
    sums = [row["problem"] for part in PARTS for row in problems(part)]
    assert len(sums) == len(set(sums)) == 9**4


def test_in_trl_too_a_cut_off_response_earns_nothing():
    tokenizer = SimpleNamespace(eos_token_id=0, decode=lambda ids, **_: "1+1=2")
    assert rewards(tokenizer, [[5, 0], [5, 6]], ["1+1=2"] * 2) == [1, 0]


def test_the_race_has_batches_of_64_and_a_constant_rate():
    config = load_config(CONFIG)
    assert (config.trainer.batch_rollouts, config.optimizer.schedule) == (64, "constant")


def test_the_time_is_read_at_the_first_crossing(tmp_path):
    folder = RunFolder(tmp_path)
    folder.write(files.METRICS, json_lines({"step_seconds": 10} for _ in range(7)))
    accuracies = {0: 0.1, 2: 0.7, 4: 0.9, 6: 0.6}
    folder.write(files.EVALS, json_lines({"step": n, "accuracy": a} for n, a in accuracies.items()))
    curve = read_curve(folder)
    assert (curve.needed(curve.steps), curve.needed(curve.seconds)) == pytest.approx((3, 30))
    never = Curve([0, 2], [0, 1], [0.1, 0.7])
    assert results_table({"a": 1, "b": 2}, {"a": [curve], "b": [curve, never]}).splitlines()[2:] == [
        "| `a` | 1 | 192 | 0.5 | 0.5 |",
        "| `b` | 2 | not reached | not reached | 0.5, not reached |",
    ]


def test_the_search_ends_between_two_worse_rates_and_gives_up_on_what_cannot_win():
    limits = {}

    def run(rate, seed, give_up_after):
        limits[rate] = give_up_after
        return Curve([0, {0.25: 40, 0.5: 30, 1: 20, 2: 10, 4: 12, 8: 35}[rate]], [], [0, 0.8])

    assert best_rate(run, 1) == 2
    assert limits == {1: inf, 2: 20, 0.5: 10, 4: 10, 0.25: 10, 8: 10}


def test_a_race_is_remembered_only_under_the_very_settings_and_limit_that_it_had(tmp_path, monkeypatch):
    raced = []
    monkeypatch.setattr(
        "benchmarks.clock.__main__.race", lambda *given: raced.append(given) or Curve([], [], [])
    )
    for start, limit in (([], 10), ([], 10), ([], 20), (["data.max_prompts=5"], 10)):
        remembered(RunFolder(tmp_path), start, "grpo", 1e-5, 0, limit)
    assert [(len(overrides), limit) for _, overrides, limit in raced] == [(2, 10), (2, 20), (3, 10)]
