"""A task's rewards must not reach into another's baselines, thresholds or alarms."""

from dataclasses import replace

import numpy as np
import pytest

from cero.allocation import Plan, create_allocator
from cero.batch.batcher import Batcher
from cero.batch.entropy import EntropyLeft
from cero.batch.outcomes import RelativeOutcomes
from cero.batch.reuse_guard import ReuseGuard
from cero.records import Episode, Group, Rollout, Verdict
from tests.allocation.test_tasks import through_a_file
from tests.batch.test_reuse_control import batch
from tests.factories import make_config

TASKS = np.arange(8) % 2
PLAN = Plan(np.arange(8), np.full(8, 4), 0, late=True)
ROLLOUT = Rollout(np.zeros(4, np.int32), np.full(4, -0.5, np.float32))


def group(rewards, prompt=0, task=0):
    verdicts = [Verdict(float(r), bool(r >= 1), deciding=float(r)) for r in rewards]
    return Group([prompt], [ROLLOUT] * len(verdicts), verdicts, task=task)


def finding_thresholds(config):
    return [place for place, own in enumerate(config.by_task().values()) if own.finds_own_threshold]


def new_batcher(config):
    allocator = create_allocator(config.allocator, list("abcdefgh"), seed=0, batch_rollouts=32, tasks=TASKS)
    return allocator, Batcher(allocator, TASKS, 32, finding_thresholds(config))


def advantages(config, top, resume_at=None):
    """By prompt. The even ones have rewards of 0 or 1, and the odd ones from 0 to `top`."""
    (allocator, batcher), found = new_batcher(config), {}
    for step in range(6):
        if step == resume_at:
            saved, batcher = batcher, Batcher(allocator, TASKS, 32, finding_thresholds(config))
            for name in Batcher.PARTS:
                getattr(batcher, name).load_state_dict(through_a_file(getattr(saved, name).state_dict()))
        draws = np.random.default_rng(step).random((8, 4))
        groups = [group(top * draws[n] if TASKS[n] else draws[n] < 0.4, n) for n in range(8)]
        groups = batcher.appraise(PLAN, groups, config)
        batcher.buffer.add(groups, allocator.observe(PLAN, [each.successes for each in groups]))
        [update], _ = batcher.by_rewards(config, step, 0.1)
        for sample in (sample for part in update.mini_batches for sample in part):
            found.setdefault(sample.prompt_ids[0], []).append(sample.advantage)
    return np.array([found[prompt] for prompt in range(8)])


@pytest.mark.parametrize("baseline", ["group", "batch", "posterior"])
def test_rewards_up_to_100_leave_another_tasks_advantages_unchanged_also_across_a_resume(baseline):
    config = make_config("unused", f"loss.baseline={baseline}")
    small, large = advantages(config, 0.5), advantages(config, 100)
    assert small[TASKS == 0].any() and small[TASKS == 0].tolist() == large[TASKS == 0].tolist()
    assert small[TASKS == 1].tolist() != large[TASKS == 1].tolist()
    assert advantages(config, 100, resume_at=3).tolist() == large.tolist()


def test_the_allocator_hears_of_scores_that_never_succeed():
    allocator, batcher = new_batcher(config := make_config("unused"))
    groups = [group([0.1, 0.6, 0.2, 0.5] if task else [0] * 4) for task in TASKS]
    for _ in range(5):
        batcher.appraise(PLAN, groups, config)
        allocator.observe(PLAN, [0] * 8)
    assert allocator.shares.now[1] > 0.85


def test_each_task_that_may_finds_a_threshold_in_its_own_scores():
    scores = np.array([0.1, 0.2, 0.3, 0.4])
    groups = [group(scores), group(scores + 50, task=1), group(scores, task=2)]
    (outcomes := RelativeOutcomes()).relabel(groups, [0, 1])
    (resumed := RelativeOutcomes()).load_state_dict(through_a_file(outcomes.state_dict()))
    later = [group([0.24, 0.26]), group([50.35, 50.36], task=1), groups[2]]
    assert [each.successes for each in resumed.relabel(later, [0, 1])] == [1, 2, 0]


def test_a_group_keeps_its_task_when_a_failed_episode_is_left_out():
    failed = replace(ROLLOUT, episode=Episode([], [], failure="it crashed"))
    assert replace(group([0, 1], task=3), rollouts=[ROLLOUT, failed]).without_failures().task == 3


def mix(first, second, of_the_second):
    """Each is a task's (pass rate, entropy). The second has so many ninths of the groups."""
    others = [replace(each, task=1) for each in batch(*second)]
    return batch(*first) * (9 - of_the_second) + others * of_the_second


def alarms(before, after):
    guard = ReuseGuard()
    for groups in [before] * 12 + [after] * 12:
        saved, guard = guard.state_dict(), ReuseGuard()
        guard.load_state_dict(saved)
        guard.watch(groups, chosen=False)
    return guard.alarms


def test_the_guard_tells_a_shift_to_a_harder_task_from_a_break():
    easy, hard, broken = (0.9, 0.2), (0.3, 1.0), (0.02, 2.0)
    before, after = mix(easy, hard, 1), mix(easy, hard, 8)
    assert alarms(*([replace(each, task=0) for each in groups] for groups in (before, after))) == 1
    assert alarms(before, after) == 0
    assert alarms(before, mix(easy, broken, 1)) == 1
    assert alarms(mix(hard, hard, 4), mix(broken, broken, 4)) == 1


def test_a_shift_to_a_task_with_less_entropy_is_no_collapse():
    entropy = EntropyLeft()
    for of_the_second in (1, 1, 1, 1, 8, 8, 8):
        entropy.add(mix((0.5, 2.0), (0.5, 0.125), of_the_second))
    assert entropy.share == pytest.approx(1)
