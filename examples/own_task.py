"""Teaches the tiny model to make up door codes of four different characters. There is no gold answer.

python examples/own_task.py
"""

from typing import Any

import cero


def requests(doors: range) -> list[dict[str, object]]:
    return [{"prompt": f"Make up a code for door {door}.", "length": 4} for door in doors]


def has_length(response: str, length: int) -> float:
    """Called once a response. It asks for the column `length` by name."""
    return float(len(response) == length)


def varied(completions: list[str], length: list[int], **kwargs: object) -> list[float]:
    """In TRL's style: called once a group, with a list for each column."""
    return [min(1, len(set(code)) / wanted) for code, wanted in zip(completions, length, strict=True)]


if __name__ == "__main__":
    rewards: list[Any] = [has_length, {"function": varied, "weight": 0.5}]
    result = cero.train(
        "tiny.yaml",
        data=requests(range(10, 42)),
        reward=rewards,
        overrides={
            "output_dir": "runs/own_task",
            "allocator": {"name": "uniform", "epochs": 4},
            "optimizer.lr": 3e-4,
            "trainer.batch_rollouts": 64,
            "eval.sets": [],
        },
    )
    scores = cero.evaluate(result, data=requests(range(42, 58)), reward=rewards)
    print(f"Held out: {scores['average']['avg@8']['value']:.0%} right. The model is in {result.model_path}.")
