"""Whose failure an agent's crash is, what that does to its scores, and when it stops the run."""

import sys
from itertools import count
from types import SimpleNamespace

import openai
import pytest

from cero import ToolUnavailableError
from cero.errors import BrokenEnvironmentError, UserError
from cero.records import Episode
from cero.training.evaluation import evaluate
from cero.training.failures import FailureWatch
from tests.agents.scripted import chat, table
from tests.agents.test_outcomes import PROGRAM

FINE, CRASHED = Episode([], [], model_calls=1), Episode([], [], model_calls=1, crash="KeyError: 'city'")
SILENT = Episode([], [], model_calls=0, failure="the agent got no reply")


def raising(error):
    def agent(base_url, api_key):
        chat(base_url, api_key, "Go.")
        raise error

    return agent


@pytest.mark.parametrize("overrides", [[], ["reward.score_truncated=true", "reward.functions=[environment]"]])
def test_a_crash_after_a_reply_is_trained_on_as_a_wrong_answer(overrides):
    with table(raising(ValueError("not a city")), "3", *overrides) as played:
        [group] = played.collect(played.order())
    [rollout], [verdict] = group.without_failures().rollouts, group.verdicts
    assert (verdict.scored, verdict.success, verdict.reward) == (True, False, 0)
    assert (rollout.crash, rollout.episode.retries, rollout.truncated) == ("ValueError: not a city", 0, False)


@pytest.mark.parametrize(
    "error",
    [
        ToolUnavailableError("down"),
        ExceptionGroup("tools", [ConnectionRefusedError()]),
        openai.APITimeoutError(SimpleNamespace(headers={})),
    ],
)
def test_an_error_that_the_model_cannot_have_caused_is_retried_and_left_out(error):
    with table(raising(error), "3") as played:
        rollout, verdict = played.play()
    assert rollout.failure and not (rollout.crash or verdict.scored) and rollout.episode.retries == 2


@pytest.mark.parametrize(
    ("ending", "is_the_models"),
    [
        ("int('three')", True),
        ("sys.exit(75)", False),
        ("raise ExceptionGroup('tools', [ConnectionResetError('gone\\nagain')])", False),
    ],
)
def test_a_command_tells_by_its_status_or_its_traceback(tmp_path, ending, is_the_models):
    command = {"command": [sys.executable, "-c", PROGRAM + ending], "env": {"GREETING": ""}}
    with table(command, "3", "environment.retries=0") as played:
        rollout, verdict = played.play(last='{"reward": 1}', pids=str(tmp_path / "pids"))
    assert (bool(rollout.crash), bool(rollout.failure)) == (is_the_models, not is_the_models)
    assert verdict.scored == is_the_models and not verdict.success


@pytest.mark.parametrize("error", [ValueError("wrong"), ToolUnavailableError("down")])
def test_in_an_evaluation_every_failed_episode_is_wrong(error):
    def agent(base_url, api_key):
        if chat(base_url, api_key, "Go.").content != "3":
            raise error

    replies = count()
    settings = ["eval.samples=4", "environment.retries=0"]
    with table(agent, lambda _: "4" if next(replies) else "3", *settings) as played:
        scores, [row] = evaluate(played.collector, {"quiz": [played.order().prompt]}, played.config)
    assert scores["average"]["avg@4"]["value"] == scores["average"]["reward"]["value"] == 0.25
    assert scores["counts"]["quiz"]["failed"] == row["correct"].count(False) == 3


def test_an_agent_that_is_declared_to_give_a_reward_that_would_be_ignored_is_refused_at_once():
    def agent(base_url, api_key) -> float: ...

    with pytest.raises(UserError, match="list `environment`"), table(agent, "3", "reward.functions=[math]"):
        pass


def test_an_agent_that_always_crashes_stops_the_run_but_one_that_is_seldom_right_does_not():
    watch = FailureWatch("", most_failures=8)
    for _ in range(3):
        watch.check([FINE, *[CRASHED] * 31])
    with pytest.raises(BrokenEnvironmentError, match=r"finished none of its last 32 .* KeyError: 'city'"):
        watch.check([CRASHED] * 32)


def test_an_agent_that_mostly_answers_from_a_cache_stops_the_run():
    watch = FailureWatch("", most_failures=16)
    for _ in range(8):  # some rows need no model
        watch.check([*[FINE] * 8, *[SILENT] * 4])
    with pytest.raises(BrokenEnvironmentError, match="had no reply from the model in"):
        watch.check([FINE, SILENT, SILENT, SILENT] * 32)
