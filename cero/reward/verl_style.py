"""What a `compute_score` that was written for verl is given, and what it returns."""

from collections.abc import Mapping
from typing import Any

VERL_ARGUMENTS = ("data_source", "solution_str", "ground_truth", "extra_info")
VERL_BATCH_ARGUMENTS = tuple(f"{name}s" for name in VERL_ARGUMENTS)  # as its batch manager passes them


def in_verls_style(call: Mapping[str, Any]) -> dict[str, Any]:
    row = call["row"]
    holder = row["reward_model"] if isinstance(row.get("reward_model"), Mapping) else row
    return {
        "data_source": row.get("data_source"),
        "solution_str": call["response"],
        "ground_truth": holder.get("ground_truth", call["gold"]),  # a number stays a number
        "extra_info": row.get("extra_info") or {},
    }


def verls_score(result: Any) -> Any:
    """A dict's other entries are only for verl's log."""
    return result.get("score", result) if isinstance(result, Mapping) else result
