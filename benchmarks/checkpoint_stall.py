"""How long a checkpoint holds the demo up: `python -m benchmarks.checkpoint_stall`. Run nothing else."""

import time
from collections.abc import Callable
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import cero
from cero.learner.zero import ZeroModel
from cero.runs.checkpoints import Checkpoints

STEPS = 5


def timed(function: Callable[..., None], seconds: list[float]) -> Callable[..., None]:
    def call(*arguments: Any) -> None:
        began = time.perf_counter()
        function(*arguments)
        seconds.append(time.perf_counter() - began)

    return call


def main() -> None:
    stalls, writes, seals = list[float](), list[float](), list[float]()
    overrides = {"trainer.max_steps": STEPS, "checkpoint.every_steps": 1, "eval.sets": []}
    with (
        TemporaryDirectory(dir=".") as folder,  # /tmp is often in memory, where a sync costs nothing
        patch.object(Checkpoints, "save", timed(Checkpoints.save, stalls)),
        patch.object(ZeroModel, "save", timed(ZeroModel.save, writes)),
        patch.object(Checkpoints, "_seal", timed(Checkpoints._seal, seals)),
    ):
        cero.train("demo.yaml", overrides=overrides | {"output_dir": folder})
    print(
        f"Training stalls for {median(stalls[:STEPS]):.2f} s, of which the write takes {median(writes):.2f} s. "
        f"Syncing, reading back and pruning take {median(seals):.2f} s in the background."
    )


if __name__ == "__main__":
    main()
