"""Rewards that tests give by name. Every grading worker imports this file, so it loads no library."""

import os


def peaks_at_step_1(completions, trainer_state):
    assert trainer_state.max_steps == 3
    return [[0.4, 0.87, 0.5, 0.6][trainer_state.global_step]] * len(completions)


def batch_size(completions):
    return [len(completions)] * len(completions)


def down_on_rank_1(completions, trainer_state):
    if trainer_state.global_step == 1 and os.environ["RANK"] == os.environ.get("FAILING_RANK"):
        raise ConnectionError("down")
    return batch_size(completions)
