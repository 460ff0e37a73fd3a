"""Several rewards, TRL's style, the overlong penalty and the threshold."""

import pytest
from pydantic import ValidationError

from cero.config.reward import RewardConfig
from cero.records import SourceRow
from cero.reward import Grader, Submission

CHAT = [{"role": "user", "content": "Hi"}]


def almost_one():
    return 0.7 + 0.2 + 0.1


def as_in_trl(prompts, completions, completion_ids, tests, trainer_state, **kwargs):
    assert prompts == [CHAT] * 2 and tests == [[1, 2]] * 2 and set(kwargs) == {"Other"}
    assert completion_ids == [[7], [7]] and trainer_state.global_step == 3
    return [len(completions[0][0]["content"]), None]


async def echo(answer):
    return answer == "a_pi $b"


def verdicts(submissions, **settings):
    with Grader(RewardConfig(workers=1, **settings)) as grader:
        return [future.result() for future in grader.submit_group(submissions)]


def test_a_sum_that_rounds_to_just_under_the_threshold_is_a_success():
    assert almost_one() < 1
    assert verdicts([Submission("", "")], function="tests.reward.test_sums:almost_one")[0].success


@pytest.mark.parametrize(("decider", "successes"), [(None, [False, True]), ("size", [True, True])])
def test_weights_trls_style_in_a_worker_and_who_decides(decider, successes):
    row = SourceRow({"prompt": CHAT, "tests": [1, 2], "Other": 0}, CHAT, "5")
    group = [Submission("5", response, row=row, token_ids=[7], step=3) for response in ("four", "5")]
    functions = [{"function": "tests.reward.test_sums:as_in_trl", "weight": 0.1, "name": "size"}, "math"]
    first, second = verdicts(group, functions=functions, success_from=decider)
    assert (first.reward, first.parts, second.reward, second.parts) == (
        0.4,
        {"size": 4, "math": 0},
        1,
        {"math": 1},
    )
    assert [first.success, second.success] == successes


def test_an_own_function_gets_what_the_tags_hold_untouched():
    submission = Submission("", "<answer> a_pi $b </answer>")
    assert verdicts([submission], function="tests.reward.test_sums:echo", answer_format="tags")[0].success


def test_only_tags_count_under_that_format():
    responses = ["<answer>5</answer> of 6", r"\boxed{5}", "Answer: 5"]
    assert [v.reward for v in verdicts([Submission("5", r) for r in responses], answer_format="tags")] == [
        1,
        0,
        0,
    ]


def test_the_overlong_penalty_grows_to_the_limit_and_leaves_success_alone():
    group = [Submission("5", "5", tokens_to_spare=spare, truncated=not spare) for spare in (9, 4, 1, 0)]
    found = verdicts(group, overlong_tokens=4, overlong_penalty=2)
    assert [(verdict.reward, verdict.success) for verdict in found] == [
        (1, True),
        (1, True),
        (-0.5, True),
        (-2, False),
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"function": "a:b", "functions": ["math"]}, "both set"),
        ({"functions": ["a:f", "b:f"]}, "share a name"),
        ({"functions": ["a:f"], "success_from": "g"}, "must name one of"),
        ({"functions": ["a:f", "math"], "success_threshold": 0.5}, "own reward only"),
    ],
)
def test_settings_that_do_not_fit(settings, message):
    with pytest.raises(ValidationError, match=message):
        RewardConfig(**settings)


def test_math_may_be_named_as_the_one_function():
    assert verdicts([Submission("2x", r"\boxed{x + x}")], function="math")[0].success
