"""Finding TRL's fastest configuration on this machine."""

from pathlib import Path
from typing import Any

from benchmarks.speed.cases import Case
from benchmarks.speed.measuring import Turn, run_trl, summarise

# Colocated vLLM is left out: on a CPU it generates four times slower than the first of these, and on some
# CPUs TRL cannot send it the weights.
GENERATORS: tuple[dict[str, Any], ...] = (
    {},
    {"cache_implementation": "static"},
    {
        "use_transformers_continuous_batching": True,
        "transformers_continuous_batching_config": {"num_blocks": 64, "max_batch_tokens": 1024},
    },
)


def fastest_settings(case: Case, like: Turn, scratch: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The settings, and the one-step trials. The phases are timed apart, so a trial can vary both at once."""
    trials = []
    for size, generator in zip(case.trl_micro_batches, GENERATORS, strict=True):
        if "cache_implementation" in generator and case.dtype == "bfloat16":
            generator = {}  # the static cache takes the weights' float32, and fails under autocast
        if "use_transformers_continuous_batching" in generator and case.name == "vision":
            generator = {}  # TRL refuses it for a model that sees
        settings = {"per_device_train_batch_size": size, "max_steps": 1, **generator}
        turn = run_trl(like, settings, scratch / f"trial-{case.name}-{size}")
        trials.append({"micro_batch": size, "generator": generator, **summarise([turn])})
        print(f"{case.name} trial of TRL: {trials[-1]}", flush=True)
    size = min(trials, key=lambda trial: trial["learner_seconds"])["micro_batch"]
    generator = min(trials, key=lambda trial: trial["generate_seconds"])["generator"]
    return {"per_device_train_batch_size": size, **generator}, trials
