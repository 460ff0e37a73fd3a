"""The samples, metrics and warnings from which an agent is debugged."""

import pytest

from cero.batch.buffer import Buffer
from cero.config import load_config
from cero.runs.health import HealthCheck
from tests.report.folders import episode, group_of, sample_of

BROKEN, WORKING, MADE_UP = ("search", "KeyError: 'url'"), ("search", ""), ("", "there is no such tool")


@pytest.mark.parametrize(
    ("rewards", "kept"),
    [
        ([1, 1, 1], [1]),
        ([0, 0, 1, 1], [0, 1]),
        ([0.5, 0.4, 0.9, 0.1], [0.5, 0.9, 0.1]),
        ([None, 2], [None, 2]),
    ],
)
def test_a_group_keeps_its_first_its_best_and_its_worst_and_no_more(rewards, kept):
    row = sample_of(1, group_of(*map(episode, rewards)))
    assert [each["reward"] for each in (row, *row.get("others", ()))] == kept and row["rewards"] == rewards


def test_a_group_keeps_one_episode_of_each_fault_and_its_opening_once():
    faults = [episode(None, failure="OSError"), episode(1, BROKEN), episode(1, truncated=True)]
    row = sample_of(1, group_of(episode(1, words="Noon."), *faults, *faults))
    failed, erring, cut_off = row["others"]
    assert (failed["failure"], erring["tool_errors"], cut_off["truncated"]) == ("OSError", [BROKEN], True)
    assert str(row).count("Use the tools.") == 1


def test_each_tool_has_its_metrics_across_a_checkpoint_and_a_made_up_name_has_none():
    buffer, resumed = Buffer(8), Buffer(8)
    buffer.add([group_of(episode(1, BROKEN, MADE_UP), episode(0, WORKING, ("clock", "")))], [True])
    resumed.load_state_dict(buffer.state_dict())
    assert {name: value for name, value in resumed.drain()[1].items() if "tool/" in name} == {
        "tool/clock/calls": 1,
        "tool/clock/error_ratio": 0,
        "tool/search/calls": 2,
        "tool/search/error_ratio": 0.5,
    }


@pytest.fixture
def warnings():
    health = HealthCheck(load_config("tiny.yaml"), str)

    def after(*outcomes, last_chance=False):
        health.add([group_of(episode(0, *outcomes))])
        return [each for each in health.warnings(0, last_chance=last_chance) if each.startswith("the tool")]

    return after


def test_a_tool_that_nearly_always_fails_is_named_once_before_the_first_step(warnings):
    assert warnings(("search", "a slip"), *[BROKEN] * 13, WORKING) == []
    (warning,) = warnings(BROKEN, *[("clock", "")] * 100)
    assert "the tool search failed in 15 of its last 16 calls" in warning and warning.endswith(
        "KeyError: 'url'"
    )
    assert warnings(*[BROKEN] * 100, last_chance=True) == []


def test_a_tool_that_breaks_later_is_named_but_not_one_that_often_works_or_does_not_exist(warnings):
    assert warnings(*[BROKEN, BROKEN, WORKING, MADE_UP] * 500) == []
    (warning,) = warnings(*[("search", "SQLite objects can only be used in that same thread")] * 64)
    assert "Set environment.thread=main" in warning


def test_a_broken_tool_that_was_seldom_called_is_named_at_the_end(warnings):
    assert warnings(*[BROKEN] * 3) == [] and len(warnings(last_chance=True)) == 1
