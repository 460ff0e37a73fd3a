"""The learner on a GPU against the tests' plain reference on the CPU, with tiny models."""

from collections.abc import Iterator
from pathlib import Path

from cero.distributed.world import World
from tests.factories import UNEVEN_REWARDS, save_random_model
from tests.learner.comparison import BFLOAT16_TOLERANCE, TOLERANCE, adapter_errors, compare
from tests.learner.distilling import imitation_errors, teacher_errors

BFLOAT16, SMALL = "model.dtype=bfloat16", "learner.micro_batch_tokens=150"
REWARDED = {
    "float32": ["loss.kl_coefficient=0.1"],
    "float32, offload": ["learner.offload_optimizer=true"],
    "bfloat16, ZeRO-1": [BFLOAT16, "learner.zero_stage=1"],
    "bfloat16, ZeRO-2": [BFLOAT16, "learner.gradient_checkpointing=true"],
    "bfloat16, ZeRO-3": [BFLOAT16, "learner.zero_stage=3"],
}


def kernel_errors(scratch: Path, world: World) -> Iterator[tuple[str, dict[str, float]]]:
    model, teacher = (save_random_model(scratch / family, family) for family in ("qwen3", "llama"))
    for case, overrides in REWARDED.items():
        yield case, compare(model, world, [SMALL, *overrides], [UNEVEN_REWARDS])[2]
    windowed = save_random_model(scratch / "windowed", "mistral", sliding_window=8)
    yield "the model's own forward pass", compare(windowed, world, [SMALL], [UNEVEN_REWARDS])[2]
    yield "LoRA", adapter_errors(model, world, SMALL)
    yield "a teacher", teacher_errors(model, teacher, world)
    yield "SFT", imitation_errors(model, world)


def tolerance_of(case: str) -> float:
    return BFLOAT16_TOLERANCE if "bfloat16" in case else 5 * TOLERANCE
