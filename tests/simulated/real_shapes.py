"""Run by test_real_shapes.py: takes two steps of a config on the simulated GPU, and prints what they cost."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

from cero.config import load_config
from cero.training.images import open_images
from scripts.gpu_test.shapes import random_source
from scripts.gpu_test.steps import ANY_GAP, MICRO_BATCHES, take_steps
from tests.simulated.gpu import simulated_gpu


def main(ranks, name, *overrides):
    config = load_config(name, [ANY_GAP, *overrides])
    with (
        TemporaryDirectory() as scratch,
        open_images(config, None, Path(scratch)),
        simulated_gpu(int(ranks)) as (device, world),
    ):
        teacher = config.teacher.path and random_source(config.teacher.path)
        steps = take_steps(config, random_source(config.model.path), world, teacher)
    moved = device.bytes_moved.total() / (2 * MICRO_BATCHES)
    print(
        json.dumps(asdict(steps) | {"terabytes_moved": moved / 1e12, "host": device.host_memory.peak / 2**30})
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
