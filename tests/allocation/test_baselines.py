import numpy as np
import pytest

from tests.allocation.driving import finish, make


def test_uniform_gives_every_prompt_the_same():
    allocator = make(5, name="uniform", epochs=3)
    plans = finish(allocator, [0.5] * 5, room=17)
    assert [plan.counts.tolist() for plan in plans] == [[8, 8, 8], [8, 8]] * 3
    assert allocator.rollouts.tolist() == [24] * 5
    assert np.isnan(allocator.prompt_columns()["slope"]).all()


def test_larger_uniform_groups_keep_the_budget():
    allocator = make(4, name="uniform", epochs=3, group_size=16)
    assert [plan.counts.tolist() for plan in finish(allocator, [0.5] * 4)] == [[16] * 4, [16] * 2]
    assert allocator.spent == allocator.budget == 96


def test_dapo_drops_groups_of_one_outcome_but_pays_for_them():
    allocator = make(4, name="dapo")
    assert allocator.observe(allocator.plan(32), [0, 1, 7, 8]).tolist() == [False, True, True, False]
    assert allocator.spent == 32


def test_dapo_gives_up_only_after_an_unbroken_run_of_empty_batches():
    allocator = make(100, name="dapo", batch=8, dapo_patience=3)
    for successes in (0, 8, 4, 0, 0, 8):
        assert not allocator.finished
        allocator.observe(allocator.plan(8), [successes])
    assert allocator.finished
    assert "gave up after 24 rollouts in a row" in allocator.unspent_reason()


@pytest.mark.parametrize(("budget", "sizes"), [(30, [2, 2]), (40, [2, 2]), (130, [2, 2, 6, 6])])
def test_the_first_passes_can_be_in_pairs(budget, sizes):
    allocator = make(10, name="uniform", group_size=6, passes_in_pairs=2, budget=budget)
    plans = finish(allocator, [0.5] * 10, room=1000)
    assert [set(plan.counts) for plan in plans] == [{size} for size in sizes] and allocator.left == 0
