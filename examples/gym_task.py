"""Trains on one of reasoning-gym's generated tasks, with its own scorer. It needs `pip install reasoning-gym`.

python examples/gym_task.py [KEY=VALUE ...]
"""

import sys
from collections.abc import Callable
from typing import Any

import reasoning_gym

import cero

TASK = "leg_counting"  # read another task's scorer first: a few pass the model's answer to eval()


def rows(dataset: Any) -> list[dict[str, Any]]:
    """The scorer wants its whole entry back, tuples and all."""
    return [{"prompt": entry["question"], "entry": entry} for entry in dataset]


def scorer(dataset: Any) -> Callable[..., float]:
    def is_right(answer: str | None, entry: dict[str, Any]) -> float:
        # Its partial credit goes to wrong answers too.
        return float(dataset.score_answer(answer, entry) == 1)

    return is_right


if __name__ == "__main__":
    train, held_out = (
        reasoning_gym.create_dataset(
            TASK, size=size, seed=seed, min_animals=1, max_animals=2, max_instances=3
        )
        for size, seed in ((64, 0), (16, 10_000))
    )
    result = cero.train(
        "demo.yaml",
        data=rows(train),
        eval_data=rows(held_out),
        reward=scorer(train),
        overrides=["output_dir=runs/gym_task", *sys.argv[1:]],
    )
    print("Held out: {accuracy_before:.0%} before, {accuracy_after:.0%} after.".format(**result.summary))
