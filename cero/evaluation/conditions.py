"""What an evaluation's scores rest on beside the weights, and so which of them may be compared."""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any

# The settings that give a score another meaning. Runs with another reward may still share a table.
SAMPLING = ("eval.samples", "eval.temperature", "eval.top_p", "eval.max_new_tokens", "rollout.stop")
SCORING = {
    "reward": (
        *("function", "functions", "answer_format", "score_truncated"),
        *("success_from", "success_threshold", "overlong_tokens", "overlong_penalty"),
    ),
    "environment": ("agent", "factory", "calls", "max_turns", "max_turn_tokens", "max_episode_tokens"),
}
Row = Mapping[str, Any]


def digest(values: Iterable[Any]) -> str:
    """The same in any order."""
    lines = sorted(json.dumps(value, sort_keys=True, default=str) for value in values)
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


def with_setup(scores: Row, identity: Row) -> dict[str, Any]:
    """Adds the run's settings, and the prints of its user's code, to each set's conditions."""
    conditions = {name: own | _setup(identity, name) for name, own in scores["conditions"].items()}
    return {**scores, "conditions": conditions}


def _setup(identity: Row, set_name: str) -> dict[str, Any]:
    config = identity["config"]
    task = set_name.partition("/")[0] if config["tasks"] else ""
    setup = {}
    for key in SAMPLING:
        section, _, name = key.partition(".")
        setup[key] = config[section][name]
    setup["eval.max_new_tokens"] = setup["eval.max_new_tokens"] or config["rollout"]["max_new_tokens"]
    for section, names in SCORING.items():
        values = config[section] | (config["tasks"][task][section] if task else {})
        setup |= {f"{section}.{name}": values.get(name) for name in names}
    code = identity.get("task_code", {}).get(task, {}) if task else identity
    for kind in ("reward_code", "environment_code"):
        setup |= {f"{kind}.{python}": digest([prints]) for python, prints in code.get(kind, {}).items()}
    return setup


def comparable(one: Row, other: Row, sets: Collection[str] | None = None) -> bool:
    """On these sets, or else on their averages. A condition that only one has recorded is taken to hold."""
    if sets is None and one["sets"].keys() != other["sets"].keys():
        return False
    for name in one["sets"] if sets is None else sets:
        if name not in one["sets"] or name not in other["sets"]:
            return False
        ours, theirs = (row.get("conditions", {}).get(name, {}) for row in (one, other))
        if any(ours[kind] != theirs[kind] for kind in ours.keys() & theirs.keys()):
            return False
    return True
