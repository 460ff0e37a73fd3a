from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cero.batch.advantages import group_advantages
from cero.batch.weighing import weigh
from cero.config.learner import LossConfig
from cero.learner.sharing import share_out
from cero.records import Group, Rollout, Verdict


def group_of(lengths, rewards, prompt=(1, 2)):
    rollouts = [Rollout(np.zeros(n, np.int32), np.zeros(n, np.float32)) for n in lengths]
    return Group(list(prompt), rollouts, [Verdict(reward, reward == 1) for reward in rewards])


def test_advantages_by_hand():
    assert group_advantages([1, 0, 0, 0], normalize_std=False).tolist() == [0.75, -0.25, -0.25, -0.25]
    assert group_advantages([1, 0, 0, 0], normalize_std=True) == pytest.approx(
        [1.5, -0.5, -0.5, -0.5], abs=1e-5
    )
    assert group_advantages([1] + [0] * 63, normalize_std=True, limit=5).max() == 5


@pytest.mark.parametrize("rewards", [[1.0], [0.1, 0.1, 0.1]])
@pytest.mark.parametrize("normalize_std", [True, False])
def test_a_group_of_one_or_of_equals_has_no_advantage(rewards, normalize_std):
    assert not group_advantages(rewards, normalize_std=normalize_std).any()


def test_skipped_groups_still_count_in_the_denominator():
    samples = weigh([group_of([2, 3], [1, 0]), group_of([7, 8], [0, 0])], LossConfig(), None)
    [[batch]] = share_out(samples, 1, 1000, keep_all=False)
    assert [sample.token_weight for sample in batch] == [1 / 20, 1 / 20]


groups = st.lists(
    st.lists(st.tuples(st.integers(1, 300), st.sampled_from([0, 1])), min_size=1, max_size=9), min_size=1
)


@given(groups, st.integers(1, 5), st.integers(1, 900), st.booleans())
def test_ranks_get_equally_many_micro_batches_and_nothing_is_dropped(shapes, ranks, budget, keep_all):
    batch = [group_of(*zip(*shape, strict=True), prompt=[index]) for index, shape in enumerate(shapes)]
    samples = weigh(batch, LossConfig(), None)
    shares = share_out(samples, ranks, budget, keep_all=keep_all)
    micro_batches = [micro for share in shares for micro in share]
    assert len(shares) == ranks
    assert len({len(share) for share in shares}) == 1
    assert all(len(micro) == 1 or 0 < sum(s.length for s in micro) <= budget for micro in micro_batches)
    trained = Counter(id(sample) for micro in micro_batches for sample in micro if sample.token_weight)
    assert trained == Counter(id(sample) for sample in samples if keep_all or sample.advantage)


def test_ranks_are_balanced_by_tokens_not_by_responses():
    samples = weigh([group_of([998, *[98] * 10], [1, *[0] * 10])], LossConfig(), None)
    shares = share_out(samples, 2, 4000, keep_all=False)
    assert [sum(sample.length for sample in share[0]) for share in shares] == [1000, 1000]
