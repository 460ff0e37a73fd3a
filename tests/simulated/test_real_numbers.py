import json
import sys

import pytest

from scripts.gpu_test.kernels import tolerance_of
from tests.commands import ROOT, run

pytestmark = pytest.mark.engines


@pytest.fixture(scope="module")
def results(environment, tmp_path_factory):
    output = tmp_path_factory.mktemp("simulated")
    run([sys.executable, "-m", "tests.simulated.real_numbers", output], environment, cwd=ROOT)
    return json.loads((output / "results.json").read_text())


def test_the_cuda_branch_gives_the_references_gradients(results):
    for case, errors in results["errors"].items():
        assert max(errors.values()) < tolerance_of(case), (case, errors)
    assert results["skipped"] == 0 and "rms_norm_backward" in results["operations"]


def test_a_tensor_that_is_left_on_the_host_is_caught(results):
    assert "both the GPU and the CPU" in results["fault"]
