"""What a function is given, in each style, and on which thread."""

import sqlite3
import threading
from contextlib import closing

import pytest

from cero.config.environment import EnvironmentConfig
from cero.config.reward import RewardConfig
from cero.errors import TrainingError, UserError
from cero.records import Episode, SourceRow
from cero.reward import Grader, Submission
from cero.user_code.caller import Caller
from cero.user_code.event_loop import in_background
from cero.user_code.threads import OwnThread, ThisThread

GAME = EnvironmentConfig(factory="t:Game")
VERL_ROW = {"data_source": "sums", "reward_model": {"ground_truth": 4}, "extra_info": {"index": 7}}


def grader_of(function, environment=None):
    return Grader(RewardConfig(function="t:f", retry_seconds=0), {"t:f": function}, environment)


def rewards(function, columns, responses=("4", "5")):
    row = SourceRow(columns, "2+2?", "4")
    with grader_of(function) as grader:
        grader.require_columns(columns, "data.train")
        return [
            f.result().reward for f in grader.submit_group([Submission("4", r, row=row) for r in responses])
        ]


def compute_score(data_source, solution_str, ground_truth, extra_info=None, **kwargs):
    assert (data_source, ground_truth, extra_info, kwargs) == ("sums", 4, {"index": 7}, {})
    return {"score": 1 if int(solution_str) == ground_truth else -1, "pred": solution_str}


def with_defaults(data_source, solution_str="", ground_truth=None, extra_info=None):
    return 1 if solution_str == str(ground_truth) else -1


def in_batches(data_sources, solution_strs, ground_truths, extra_infos):
    return list(map(compute_score, data_sources, solution_strs, ground_truths, extra_infos))


@pytest.mark.parametrize(
    "function",
    [
        compute_score,
        with_defaults,
        in_batches,
        lambda solution_str, **rest: compute_score(solution_str=solution_str, **rest),
    ],
)
def test_verls_functions_work_as_they_are(function):
    assert rewards(function, VERL_ROW) == [1, -1]


def test_verls_function_in_a_worker():
    with Grader(RewardConfig(function=f"{__name__}:compute_score")) as grader:
        assert grader.grade([Submission("4", "4", row=SourceRow(VERL_ROW, "", "4"))])[0].reward == 1


def test_rows_that_are_not_verls_need_a_data_source_only_if_the_function_reads_it():
    assert rewards(with_defaults, {"answer": "4"}) == [1, -1]
    assert rewards(lambda solution_str, data_source="mine": data_source == "mine", {}) == [1, 1]
    for function in (compute_score, in_batches):
        with pytest.raises(UserError, match="'data_source', which is no column"):
            rewards(function, {"answer": "4"})


def test_a_dict_without_a_score_is_no_reward():
    with pytest.raises(TrainingError, match="finite number"):
        rewards(lambda solution_str: {"acc": 1}, {})


def test_a_function_whose_defaults_hide_that_it_never_sees_the_response_is_refused():
    assert rewards(lambda response, scale=2: scale, {}) == [2, 2]
    with pytest.raises(UserError, match="nothing is passed for its predict_str"):
        rewards(lambda predict_str="", gold=None: 0, {})


def test_no_call_changes_the_row_for_the_next_or_for_its_own_retry():
    failures = [ConnectionError()]

    def fails_once(response, checks):
        last = checks["all"].pop()
        if failures:
            raise failures.pop()
        return last

    columns = {"checks": {"all": [0, 1]}}
    assert rewards(fails_once, columns) == rewards(lambda row: row["checks"]["all"].pop(), columns) == [1, 1]
    assert rewards(lambda completions, checks: [each["all"].pop() for each in checks], columns) == [1, 1]
    assert columns == {"checks": {"all": [0, 1]}}


def test_no_call_changes_an_episodes_messages():
    episode = Episode([{"role": "user", "content": "Go"}], [{"role": "assistant", "content": "Gone"}])

    def edits(prompts, completions):
        return [len(prompts[0].pop()["content"] + completions[0][0].pop("content"))]

    with grader_of(edits) as grader:
        assert [v.reward for v in grader.grade([Submission("", "", episode=episode)] * 2)] == [6, 6]


def stored(environment):
    return environment.execute("select 3").fetchone()[0]


@pytest.mark.parametrize("kind", [OwnThread, ThisThread])
@pytest.mark.parametrize(
    ("function", "together"),
    [
        (stored, False),
        (lambda environments, **kwargs: list(map(stored, environments)), True),
        (lambda completions, **kwargs: list(map(stored, kwargs["environments"])), True),
    ],
)
def test_a_reward_reads_its_environment_on_the_thread_that_made_it(function, together, kind):
    with closing(kind()) as thread, grader_of(function, GAME) as grader:
        grader.require_columns(["seed"], "data.train")
        database = in_background(Caller(120, thread)(sqlite3.connect, ":memory:")).result()
        group = [Submission("", "", episode=Episode([], []), environment=database, thread=thread)] * 2
        assert [future.result().reward for future in grader.submit_group(group)] == [3, 3]
        assert grader.reads_environments_together == together


def test_kwargs_alone_leave_a_function_on_the_calling_thread():
    here = threading.current_thread()
    with grader_of(lambda completions, **kwargs: [threading.current_thread() is here], GAME) as grader:
        assert grader.grade([Submission("", "", episode=Episode([], []))])[0].success
        assert not grader.reads_environments_together


def test_environments_need_a_factory_and_beside_response_are_a_column():
    with pytest.raises(UserError, match=r"Set environment\.factory"):
        rewards(lambda environments, **kwargs: [], {})
    assert rewards(lambda response, environments: environments, {"environments": 2}) == [2, 2]
