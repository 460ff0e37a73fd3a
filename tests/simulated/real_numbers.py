"""Run by test_real_numbers.py: the learner's CUDA branch on the simulated GPU, against the plain reference."""

import json
import sys
from pathlib import Path
from unittest.mock import patch

import torch

from cero.learner.attention import lay_out
from scripts.gpu_test.kernels import kernel_errors
from tests.factories import save_random_model
from tests.learner.comparison import compare
from tests.simulated.gpu import simulated_gpu
from tests.simulated.placement import DeviceFaultError


def main(output):
    with simulated_gpu() as (device, world):
        results = {"errors": dict(kernel_errors(output, world)), "skipped": device.skipped}
        results["operations"] = sorted(device.bytes_moved)
        results["fault"] = _with_a_layout_left_on_the_host(output, world)
    (output / "results.json").write_text(json.dumps(results))


def _with_a_layout_left_on_the_host(output, world):
    def on_the_host(paths, _device, *, varlen):
        return lay_out(paths, torch.device("cpu"), varlen=varlen)

    try:
        with patch("cero.learner.packing.lay_out", on_the_host):
            compare(save_random_model(output / "faulty"), world)
    except DeviceFaultError as error:
        return str(error)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
