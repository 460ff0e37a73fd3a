"""The defaults that follow from keys in other sections."""

from typing import Any

from pydantic import TypeAdapter, ValidationError

from cero.config.allocator import LEARNED
from cero.config.data import SEEDS
from cero.config.reward import ENVIRONMENT

REUSE_LOSS = {"baseline": "posterior", "posterior_scale": 0.25, "confidence_penalty": 0.4}
# Under a strong prior, every pair on a hopeless prompt would be pushed down, which scatters the policy.
REUSE_ALLOCATOR = {"name": "uniform", "passes_in_pairs": 2, "prior": (0.1, 0.1)}


def dependent_defaults(values: dict[str, Any]) -> dict[str, Any]:
    """`values` have not been validated, so any section may be malformed. The schema refuses that by name."""

    def given(section: str, key: str) -> Any:
        found = values.get(section)
        return found.get(key) if isinstance(found, dict) else None

    defaults: dict[str, Any] = {}
    if given("environment", "factory"):
        defaults["data"] = {"train": SEEDS}
        if not given("reward", "function"):
            defaults["reward"] = {"functions": [ENVIRONMENT]}
    has_prompts = given("data", "train") or given("environment", "factory") or values.get("tasks")
    if given("sft", "data") and not has_prompts:
        defaults["trainer"] = {"max_steps": 0}
    if given("lora", "rank"):
        # With no optimizer state to speak of, activations are most of what is left to save.
        defaults["learner"] = {"gradient_checkpointing": True}
    if given("allocator", "name") == LEARNED:
        defaults["loss"] = {"baseline": "posterior"}
    if _is_true(given("reuse", "auto")):
        defaults["loss"] = REUSE_LOSS
        defaults["reuse"] = {"updates": 4}
        if given("allocator", "name") in (None, "uniform"):
            defaults["allocator"] = REUSE_ALLOCATOR
    return defaults


def _is_true(value: Any) -> bool:
    """As the schema will read it."""
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        return False
