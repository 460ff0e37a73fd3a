"""`logprob_gap` of SmolLM2-135M in bfloat16, with a healthy sampler and with one that keeps its first weights."""

import argparse
import tempfile
from contextlib import nullcontext
from functools import cache
from unittest.mock import patch

import torch

import cero
from cero.errors import TrainingError
from cero.learner.grpo import Learner


def gaps(*, stale: bool, steps: int, lr: float) -> tuple[list[float], str]:
    """Each step's gap, and how the run ended."""
    current = Learner.named_weights

    @cache
    def first(learner: Learner) -> list[tuple[str, torch.Tensor]]:
        return [(name, weight.clone()) for name, weight in current(learner)]

    found: list[float] = []
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(Learner, "named_weights", lambda self: iter(first(self))) if stale else nullcontext(),
    ):
        overrides = {
            "output_dir": folder,
            "model.dtype": "bfloat16",
            "allocator.name": "uniform",
            "allocator.group_size": 4,
            "trainer.batch_rollouts": 4,
            "trainer.max_steps": steps,
            "reward.function": "benchmarks.speed.rewards:scattered",
            "optimizer.lr": lr,
            "optimizer.warmup_steps": 0,
            "eval.sets": [],
        }
        try:
            cero.train("demo.yaml", overrides=overrides, on_step=lambda row: found.append(row["logprob_gap"]))
        except TrainingError as error:
            return found, f"stopped: {error}"
    return found, "finished"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=6)
    parser.add_argument("--lr", type=float, default=1e-6)
    args = parser.parse_args()
    for stale in (False, True):
        found, end = gaps(stale=stale, steps=args.steps, lr=args.lr)
        print("stale:" if stale else "healthy:", *(f"{gap:.3f}" for gap in found), end, flush=True)


if __name__ == "__main__":
    main()
