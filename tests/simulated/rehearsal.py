"""Run by test_real_shapes.py: `make gpu-test` on the simulated GPU. Its vLLM is the CPU's."""

import sys
from pathlib import Path

from scripts.gpu_test.__main__ import CHECKS, run_checks
from tests.simulated.gpu import simulated_gpu

if __name__ == "__main__":
    output = Path(sys.argv[1])
    vllms = CHECKS["vllm"](None)  # before the simulation puts CUDA into the environment
    with simulated_gpu() as (_, world):
        sys.exit(not run_checks(CHECKS | {"vllm": lambda _: vllms}, world, output))
