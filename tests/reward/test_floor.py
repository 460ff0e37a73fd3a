"""A response that was not judged never ranks above one that was."""

import pytest

from cero.batch.floors import LatestFloors
from cero.config.reward import RewardConfig
from cero.records import Group
from cero.reward import Grader, Submission
from tests.envs.staging import Parrot, staged
from tests.reward.test_ported import graded

PAIR = [{"function": "t:first"}, {"function": "t:second", "weight": -2}]


def test_each_reward_gives_it_its_worst_over_the_whole_batch():
    config = RewardConfig(functions=PAIR)
    groups = [graded(config, [(1, 0), (1, 0)], cut_off=[1]), graded(config, [(-1, 0), (1, 0.5)])]
    first, second = LatestFloors().applied("", groups, config)
    assert (first.rewards, second.rewards) == ([1, -2], [-1, 0])
    assert first.verdicts[1].parts == {"first": -1, "second": 0.5}


def test_rewards_that_are_never_negative_leave_it_at_zero():
    config = RewardConfig(functions=["t:first"])
    [group] = LatestFloors().applied("", [graded(config, [(3,), (2,), (9,)], cut_off=[2])], config)
    assert group.rewards == [3, 2, 0]


@pytest.mark.parametrize(("right", "threshold"), [(-0.1, 1), (0, 0)])
def test_it_ranks_below_right_answers_where_only_those_were_judged(right, threshold):
    config = RewardConfig(function="t:first", success_threshold=threshold)
    [group] = LatestFloors().applied("", [graded(config, [(right,)] * 3, cut_off=[2])], config)
    assert group.rewards == [right, right, right - 1]


def test_a_batch_in_which_nothing_was_judged_takes_its_tasks_last_floor_also_after_a_resume():
    config = RewardConfig(function="t:first")
    floors, resumed = LatestFloors(), LatestFloors()
    floors.applied("sql", [graded(config, [(-1,), (1,)])], config)
    resumed.load_state_dict(floors.state_dict())
    truncated = [graded(config, [(1,)], cut_off=[0])]
    assert [resumed.applied(task, truncated, config)[0].rewards for task in ("sql", "sums")] == [[-1], [0]]


class Strict(Parrot):
    def step(self, text):
        return "", -1.0, True, False, {}


@pytest.mark.parametrize(("truncated", "reward"), [(False, -1), (True, -2)])
def test_a_game_cannot_be_escaped_by_running_into_the_limit(truncated, reward):
    with staged(factory=Strict) as script:
        rollouts = [script.episode().say("A").rollout, script.episode().say("B", cut_off=truncated).rollout]
    config = RewardConfig(functions=["environment"])
    with Grader(config) as grader:
        verdicts = grader.grade(
            Submission("", "", truncated=r.truncated, episode=r.episode) for r in rollouts
        )
    assert LatestFloors().applied("", [Group([], rollouts, verdicts)], config)[0].rewards == [-1, reward]
