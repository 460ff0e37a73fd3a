import io
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cero.batch.buffer import Buffer
from cero.batch.storage import load_groups, store_groups
from cero.records import Group, Rollout, StopReason, TeacherLogprobs, Verdict


def scores(ids, kept):
    named = np.array(ids, np.int32)[:, None] + np.arange(kept, dtype=np.int32)
    return TeacherLogprobs(named, -np.sqrt(named.astype(np.float32))) if kept else None


numbers = st.floats(allow_nan=False, allow_infinity=False, width=32)
tokens = st.lists(st.integers(0, 200_000), max_size=5)
rollouts = st.builds(
    lambda ids, stop_reason, stale, kept: Rollout(
        np.array(ids, np.int32),
        -np.sqrt(np.array(ids, np.float32)),
        stop_reason,
        stale,
        teacher=scores(ids, kept),
    ),
    tokens,
    st.sampled_from(StopReason),
    st.integers(0, 5),
    st.integers(0, 3),
)
verdicts = st.builds(
    Verdict,
    numbers,
    st.booleans(),
    st.booleans(),
    st.booleans(),
    st.dictionaries(st.text(), numbers, max_size=2),
)
groups = st.lists(
    st.builds(
        Group,
        tokens,
        st.lists(rollouts, min_size=1, max_size=3),
        st.lists(verdicts, max_size=3),
        st.none() | st.lists(numbers),
    ),
    max_size=4,
)


@given(groups)
def test_groups_come_back_whole_from_a_file_without_pickles(groups):
    np.savez(file := io.BytesIO(), allow_pickle=False, **store_groups(groups))
    file.seek(0)
    assert repr(load_groups(np.load(file))) == repr(groups)


@given(groups)
def test_a_buffer_comes_back_whole_from_its_state(groups):
    buffer, restored = Buffer(8), Buffer(8)
    buffer.add(groups, [True] * len(groups))
    restored.load_state_dict(buffer.state_dict())
    assert (repr(restored.groups), restored.tally) == (repr(groups), buffer.tally)


def test_a_field_that_cannot_be_stored_is_an_error_and_not_dropped():
    @dataclass(frozen=True)
    class Richer(Rollout):
        values: object = None

    rollout = Richer(np.zeros(1, np.int32), np.zeros(1, np.float32), values=np.ones(1))
    with pytest.raises(TypeError, match="cannot store"):
        store_groups([Group([1], [rollout], [])])
