import io
import tracemalloc

import numpy as np
import pytest

from cero.batch.entropy import EntropyLeft
from cero.batch.store import Store
from cero.config.learner import ReuseConfig
from cero.records import Group, Rollout, Verdict

PROMPT = list(range(1000, 1200))


def fresh(step, size=32, tokens=5, logprob=-1.0):
    rollouts = [
        Rollout(np.full(tokens, step, np.int32), np.full(tokens, logprob, np.float32)) for _ in range(size)
    ]
    return [Group(PROMPT, rollouts, [Verdict(1.0, True, deciding=1.0) for _ in rollouts], [0.5] * size)]


def feed(memory, steps, config, **options):
    for step in steps:
        batches = memory.batches(fresh(step, **options), step, 0, config, np.random.default_rng(step))
    return batches[1:]


def steps_of(batches):
    return np.array([group.rollouts[0].token_ids[0] for batch in batches for group in batch])


@pytest.mark.parametrize("memory_mib", [100, 4])
def test_draws_reach_over_the_whole_run_and_fade_with_the_root_of_age_full_or_not(memory_mib):
    batches = feed(memory := Store(), range(1, 101), ReuseConfig(updates=16, memory_mib=memory_mib), size=128)
    assert [len(batch) for batch in batches] == [128] * 16 and (len(memory.groups) < 2000) == (
        memory_mib == 4
    )
    weights = np.arange(100, 0, -1) ** -0.5
    shares = np.bincount((steps_of(batches) - 1) // 25) / (16 * 128)
    assert shares == pytest.approx(weights.reshape(4, 25).sum(1) / weights.sum(), abs=0.05)
    assert all(g.rollouts[0].stale_tokens == 5 and g.advantages == [0.5] for g in batches[0])


@pytest.mark.parametrize("tokens", [5, 4096])
def test_it_stays_under_its_bound_in_memory_and_on_disk(tokens):
    tracemalloc.start()
    feed(memory := Store(), range(1, 40), ReuseConfig(updates=1, memory_mib=2), size=64, tokens=tokens)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    np.savez(file := io.BytesIO(), **memory.state_dict())
    assert 1.9 < memory.mib <= 2 and max(held, file.tell()) < 2 * 2**20


def test_a_full_memory_goes_on_from_a_checkpoint_as_it_would_have():
    config, whole, resumed = ReuseConfig(updates=2, memory_mib=0.3), Store(), Store()
    feed(whole, range(1, 12), config)
    resumed.load_state_dict(whole.state_dict())
    assert repr(feed(resumed, range(12, 15), config)) == repr(feed(whole, range(12, 15), config))
    assert feed(whole, [15], ReuseConfig()) == [] and whole.mib == 0


def test_the_entropy_left_is_the_latest_over_the_first():
    entropy, shares = EntropyLeft(), []
    for logprob in (-2.0, -3.0, -0.5, -0.001):
        entropy.add(fresh(1, size=4096, logprob=logprob))
        shares.append(entropy.share)
    assert shares == pytest.approx([1, 1.5, 0.25, 0], abs=0.002)


def test_a_rollout_that_replay_and_reuse_both_want_is_kept_once_and_replay_outlasts_the_bound():
    for memory_mib, kept in ((100, 12 * 32), (1e-9, 8 * 32)):
        store, config = Store(), ReuseConfig(updates=1, memory_mib=memory_mib)
        for step in range(1, 13):
            first, *_ = store.batches(fresh(step), step, 2, config, np.random.default_rng(step))
        assert len(store.groups) == kept and len(first) == 1 + 64
        assert set(steps_of([first[1:]])) <= set(range(4, 12))
