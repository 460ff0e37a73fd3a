"""Run by test_whole_run.py: `train` with a teacher on the simulated GPU, from its trial to the exported model."""

import json
import sys
from pathlib import Path
from unittest.mock import patch

from cero.config import load_config
from cero.training.signals import Stopped
from cero.training.start import train
from tests.simulated.gpu import simulated_gpu

SMALL = [
    "rollout.engine=transformers",
    "allocator={name: uniform, group_size: 4, budget: 32}",
    "trainer.batch_rollouts=16",
    "data.arithmetic.eval_size=8",
    "eval.samples=1",
    "teacher={path: builtin:tiny, share: 0.5}",
    "learner.zero_stage=3",
]


def configured(folder):
    return load_config("tiny.yaml", [f"output_dir={folder}", *SMALL])


def main(output):
    with simulated_gpu() as (device, world):
        try:
            train(configured(output / "run"), world, stop_is_older_than=lambda _seconds: True)
        except Stopped:
            stopped = sorted(path.name for path in (output / "run/checkpoints").glob("step-*"))
        resumed = train(configured(output / "run"), world)
        with patch("cero.training.teacher_trial.CACHE_SHARE", 0):
            crowded = train(configured(output / "crowded"), world)
    found = {"stopped": stopped, "resumed": resumed, "crowded": crowded, "skipped": device.skipped}
    (output / "results.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
