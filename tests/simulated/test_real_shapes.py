"""Every GPU config takes two steps on the simulated GPU, at its model's real shapes."""

import json
import sys

import pytest

from cero.config import load_config
from cero.training.preflight.memory import RUNTIME_GIB, offloaded_gib
from scripts.gpu_test.shapes import SHAPES, shape_of
from tests.commands import ROOT, run

GPUS = {"qwen3_4b_lora.yaml": 1, "qwen2_5_math_7b.yaml": 8, "qwen3_4b_nodes.yaml": 64}
CONFIGS = [str(path.relative_to(ROOT / "configs")) for path in sorted((ROOT / "configs").rglob("*.yaml"))]
ON_GPUS = [name for name in CONFIGS if "qwen" in name or "r1_" in name]
STAGE_1, STAGE_3 = "learner.zero_stage=1", "learner.zero_stage=3"
OFFLOAD = "learner.offload_optimizer=true"
OF_14B, OF_32B = "model.path=Qwen/Qwen3-14B", "model.path=Qwen/Qwen3-32B"
LARGER = [
    *((4, "r1_distill_1_5b.yaml", stage) for stage in (STAGE_1, STAGE_3)),
    *((4, "qwen3_4b.yaml", change) for change in (STAGE_1, STAGE_3, OFFLOAD, "loss.kl_coefficient=0.1")),
    (64, "qwen3_4b.yaml", OF_14B),
    (8, "qwen3_4b.yaml", OF_14B, STAGE_1),
    (8, "qwen3_4b.yaml", OF_14B, STAGE_3, "rollout.max_new_tokens=31744"),
    (8, "qwen3_4b.yaml", OF_32B, STAGE_3, OFFLOAD),
    (16, "qwen3_4b.yaml", OF_32B, STAGE_3),
    (2, "qwen3_4b_lora.yaml", OF_32B, STAGE_3),
]


@pytest.fixture
def steps(environment):
    def take(ranks, name, *overrides):
        command = [sys.executable, "-m", "tests.simulated.real_shapes", str(ranks), name, *overrides]
        found = json.loads(run(command, environment, cwd=ROOT).stdout.splitlines()[-1])
        print(found)
        assert found["peak"] <= found["estimated_peak"] <= 1.15 * found["peak"]
        return found

    return take


def test_the_shapes_of_every_gpu_config_are_known():
    assert len(ON_GPUS) > 12 and {load_config(name).model.path for name in ON_GPUS} <= SHAPES.keys()


@pytest.mark.engines
def test_the_4b_model_fits_and_moves_little_outside_its_products(steps):
    found = steps(4, "qwen3_4b.yaml")
    assert found["peak"] < 32 and found["terabytes_moved"] < 1.1


@pytest.mark.shapes
@pytest.mark.parametrize("name", ON_GPUS)
def test_each_shipped_config_fits_its_gpus(steps, name):
    found = steps(GPUS.get(name.removeprefix("printed/"), 4), name)
    assert found["peak"] + RUNTIME_GIB < (22.4 if "lora" in name else 79)


@pytest.mark.shapes
@pytest.mark.parametrize("case", LARGER, ids=lambda case: " ".join(map(str, case)))
def test_the_estimate_holds_at_every_stage_and_size(steps, case):
    ranks, name, *overrides = case
    found, config = steps(*case), load_config(name, overrides)
    if OFFLOAD in overrides:
        assert found["host"] == pytest.approx(
            offloaded_gib(config, shape_of(config.model.path), ranks), rel=0.1
        )


@pytest.mark.shapes
def test_eight_gpus_take_128k_tokens_of_a_14b_model(steps):
    long = "learner.sequence_parallel=8", "rollout.max_new_tokens=130048"
    found = steps(8, "qwen3_4b.yaml", OF_14B, STAGE_3, *long)
    assert found["tokens"] == 2 * 131_072 // 8 and found["peak"] + RUNTIME_GIB < 79


@pytest.mark.shapes
def test_the_command_for_a_real_gpu_passes_here(environment, tmp_path):
    run([sys.executable, "-m", "tests.simulated.rehearsal", tmp_path / "found.json"], environment, cwd=ROOT)
    found = json.loads((tmp_path / "found.json").read_text())
    assert all(found[name]["passed"] for name in ("vllm", "kernels", "step")) and found["step"]["layers"] > 30
