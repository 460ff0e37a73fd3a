"""Rewards that were written for another trainer keep their meaning."""

import json
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cero.allocation import AllocatorConfig, create_allocator
from cero.batch.advantages import against_the_batch, with_advantages
from cero.batch.baseline import PosteriorBaseline
from cero.batch.outcomes import RelativeOutcomes
from cero.batch.weighing import weigh
from cero.config import load_config
from cero.config.learner import LossConfig
from cero.config.reward import RewardConfig
from cero.errors import UserError
from cero.evaluation.scores import score_sets
from cero.records import Group, Rollout, Verdict
from cero.reward import Grader, Submission
from cero.reward.code_print import code_print
from cero.runs.health import HealthCheck
from cero.training.rollouts import outcomes
from cero.user_code.python_types import in_order, with_types_noted, with_types_restored
from tests.setups import stopped


def graded(config, rows, cut_off=()):
    """One group. A row has each function's value for one response."""
    functions = {
        term.function: partial(
            lambda completions, place: [rows[int(n)][place] for n in completions], place=place
        )
        for place, term in enumerate(config.terms)
    }
    with Grader(config, functions) as grader:
        futures = grader.submit_group(
            [Submission("", str(n), truncated=n in cut_off) for n in range(len(rows))]
        )
    rollouts = [Rollout(np.zeros(2), np.zeros(2), stopped(n in cut_off)) for n in range(len(rows))]
    return Group([1], rollouts, [future.result() for future in futures])


TWO = RewardConfig(functions=["t:first", "t:second"])


def test_the_next_function_that_applies_decides():
    group = graded(TWO, [(1, None), (None, 1), (0, 1), (None, 0), (None, None)])
    assert [verdict.success for verdict in group.verdicts] == [True, True, False, False, False]
    assert (group.successes, group.trials) == (2, 4)


@pytest.mark.parametrize("name", ["cero", "cero_learned", "uniform", "dapo", "knapsack", "cero_rounds"])
def test_a_completion_that_nothing_scores_changes_no_baseline_or_posterior(name):
    def visit(rows):
        config = AllocatorConfig(
            name=name, rollouts_per_prompt=4, max_rollouts=4, group_size={"cero_learned": 4}.get(name)
        )
        allocator = create_allocator(config, ["a", "b"], seed=0, batch_rollouts=4)
        plan = allocator.plan(4)
        groups = [graded(TWO, rows)] * len(plan.prompts)
        [posterior, *_] = PosteriorBaseline(2).score(plan, groups, allocator, LossConfig())
        keep = allocator.observe(plan, *outcomes(groups))
        own = with_advantages(groups[0], normalize_std=False, limit=None)
        advantages = [each.advantages for each in (own, against_the_batch(groups, False)[0], posterior)]
        return (
            advantages,
            (allocator.posterior_a[plan.prompts[0]], allocator.posterior_b[plan.prompts[0]]),
            keep[0],
        )

    nothing = (None, None)
    advantages, posterior, _ = visit([(1, None), nothing, (0, None), nothing])
    assert advantages == [[0.5, 0, -0.5, 0]] * 2 + [pytest.approx([2 / 3, 0, -2 / 3, 0])] and posterior == (
        2,
        2,
    )
    assert visit([nothing] * 4) == ([[0] * 4] * 3, (1, 1), name != "dapo")
    assert visit([(1, None), nothing, (1, None), nothing])[2] == (name != "dapo")


def test_accuracy_is_over_the_scored_responses():
    assert score_sets({"a": [2, 0, 0]}, 4, {"a": [2, 0, 4]})["average"]["avg@4"]["value"] == 0.5


def test_masked_responses_keep_their_place_in_the_baseline_and_leave_the_loss():
    config = load_config("tiny.yaml", ["loss.mask_truncated_completions=true", "loss.normalize_std=false"])
    samples = weigh([graded(TWO, [(1, 0), (1, 0)], cut_off=[1])], config.loss, None)
    assert [(sample.advantage, sample.token_weight) for sample in samples] == [(0.5, 0.5), (0, 0)]


def warnings(rows, *overrides, alone=False):
    config = load_config("tiny.yaml", ["reward.functions=t:first,t:second", "eval.sets=[]", *overrides])
    health, group = HealthCheck(config, str, ["first", "second"]), graded(config.reward, rows)
    health.add(
        [Group([1], [r], [v]) for r, v in zip(group.rollouts, group.verdicts, strict=True)]
        if alone
        else [group]
    )
    said = " ".join(health.warnings(1, last_chance=True))
    assert health.warnings(2, last_chance=True) == []
    return said


def test_a_decider_that_never_or_always_succeeds_is_named_beside_the_function_that_varies():
    for first in (0.5, 1):
        assert "set reward.success_from=second" in warnings([(first, 0), (first, 2)])
    assert warnings([(0.5, 0), (0.5, 2)], "reward.success_from=first") == warnings([(0, 0), (1, 2)]) == ""


def test_a_function_that_is_constant_on_groups_of_one_is_pointed_to_the_batch_wide_call():
    assert "second gave all of the first 2 responses 0" in warnings(
        [(0, 0), (1, 0)], "allocator.name=cero_learned", alone=True
    )


@pytest.mark.parametrize(
    ("values", "successes"),
    [
        ([3, 9, 0, 7], [0, 1, 0, 1]),
        ([0.2, 0.6, 0.3, 0.9], [0, 1, 0, 1]),
        ([-5, -1, -4, -2], [0, 1, 0, 1]),
        ([0, 0.5, 0.9, 1], [0, 0, 0, 1]),
        ([0, 2, 2, 2], [0, 1, 1, 1]),
        ([0, 0, 0, 0], [0, 0, 0, 0]),
    ],
)
def test_scores_without_a_natural_threshold_are_split_at_their_middle(values, successes):
    [group] = RelativeOutcomes().relabel([Group([], [], [Verdict(v, v >= 1, deciding=v) for v in values])])
    assert [verdict.success for verdict in group.verdicts] == successes and group.rewards == values


@pytest.mark.parametrize(
    ("function", "is_refused"),
    [
        (lambda response, answer: 1, True),
        (lambda response, answer, **_: 1, True),
        (lambda answer, gold: 1, False),
        (lambda completions, answer: [1], False),
    ],
)
def test_asking_for_answer_where_the_column_was_meant(function, is_refused):
    expected = (
        pytest.raises(UserError, match="the response's own final answer") if is_refused else nullcontext()
    )
    with Grader(RewardConfig(function="t:f"), {"t:f": function}) as grader, expected:
        grader.require_columns(["prompt", "answer"], "data.train")


keys = st.text(max_size=2) | st.integers(10**5, 10**6)
cells = st.recursive(
    st.none() | st.integers() | st.text(max_size=2) | st.frozensets(st.tuples(st.integers()), max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(keys, inner, max_size=3)
    ),
)


@given(cells)
def test_tuples_sets_and_keys_survive_being_saved(cell):
    back = with_types_restored(json.loads(json.dumps(with_types_noted({"entry": cell}), default=in_order)))
    assert back == {"entry": cell} and type(back["entry"]) is type(cell)


SOURCE = """
LIMIT, calls = 3, 0
def helper(text):
    return len(text) > LIMIT
def reward(response, bonus=1):
    global calls
    calls += 1
    return bonus * any(helper(word) for word in response.split(" "))
"""


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("    global", '    """Says why."""\n\n    # a comment\n    global', True),
        ("3, 0", "3, 99", True),
        ("3, 0", "4, 0", False),
        ("> LIMIT", "< LIMIT", False),
        ("bonus=1", "bonus=2", False),
        ('" "', '","', False),
        ("any(", "all(", False),
    ],
)
def test_the_fingerprint_of_a_function_follows_what_it_does(old, new, same):
    before, after = {"__name__": "mine"}, {"__name__": "mine"}
    exec(SOURCE, before)
    exec(SOURCE.replace(old, new), after)
    assert (code_print(before["reward"]) == code_print(after["reward"])) == same
