"""Teaches the tiny model to make up a code of the length that it is asked for. There is no gold answer.

python examples/own_task.py
"""

from typing import Any

import cero

LENGTHS = {"short": 1, "long": 4}


def requests(doors: range) -> list[dict[str, object]]:
    return [
        {"prompt": f"Code for door {door}, {size}", "length": length}
        for door in doors
        for size, length in LENGTHS.items()
    ]


def has_length(response: str, length: int) -> float:
    """Called once a response. It asks for the column `length` by name."""
    return float(len(response) == length)


def nearly(completions: list[str], length: list[int], **kwargs: object) -> list[float]:
    """In TRL's style: called once a group, with a list for each column."""
    return [1 - abs(len(code) - wanted) / 5 for code, wanted in zip(completions, length, strict=True)]


if __name__ == "__main__":
    rewards: list[Any] = [has_length, {"function": nearly, "weight": 0.5}]
    result = cero.train(
        "tiny.yaml",
        data=requests(range(10, 42)),
        reward=rewards,
        overrides={
            "output_dir": "runs/own_task",
            "allocator": {"name": "uniform", "epochs": 6},
            "optimizer.lr": 1e-3,
            "trainer.batch_rollouts": 64,
            "eval.sets": [],
        },
    )
    scores = cero.evaluate(result, data=requests(range(42, 58)), reward=rewards)
    print(f"Held out: {scores['average']['avg@8']['value']:.0%} right. The model is in {result.model_path}.")
