"""Reading a run's evaluations, and telling which of them may be compared.

Each has `conditions`: for each set, what its scores rest on beside the weights.
"""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from cero.runtime import run_folder as files
from cero.runtime.run_folder import RunFolder

START = "start"  # the evaluation before SFT. Step 0 is the model after it
EARLIER_SAMPLING, EVAL_OVERLAP = "earlier_sampling", "eval_overlap"  # in run.json
Row = Mapping[str, Any]


def digest(values: Iterable[Any]) -> str:
    """The same in any order."""
    lines = sorted(json.dumps(value, sort_keys=True, default=str) for value in values)
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


def sampling_of(config: Row) -> dict[str, Any]:
    """From a config as plain values."""
    settings, rollout = config["eval"], config["rollout"]
    return {
        "samples": settings["samples"],
        "temperature": settings["temperature"],
        "top_p": settings["top_p"],
        "max_new_tokens": settings["max_new_tokens"] or rollout["max_new_tokens"],
        "stop": rollout.get("stop", []),
    }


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


def read_evaluations(folder: RunFolder) -> list[Row]:
    return [_with_conditions(row, folder, f"step-{row['step']:06d}") for row in folder.read_rows(files.EVALS)]


def read_start(folder: RunFolder) -> Row | None:
    """None if the run had no SFT, or was not evaluated before it."""
    scores = folder.read_json(f"{files.EVAL_SAMPLES}/{START}.json")
    for state in folder.path.glob(f"{files.CHECKPOINTS}/step-*[0-9]/state.json"):  # as format 3 kept it
        scores = scores or RunFolder(state.parent).read_json(state.name).get("findings", {}).get(START)
    return scores and _with_conditions(scores, folder, START)


def earlier_sampling(identity: Row) -> dict[str, Any]:
    """That of the evaluations which recorded none. A resume keeps it, since it may change the config."""
    return identity.get(EARLIER_SAMPLING) or sampling_of(identity["config"])


def _with_conditions(scores: Row, folder: RunFolder, name: str) -> Row:
    """Up to format 3 none were recorded. The saved samples show the problems."""
    if "conditions" in scores:
        return scores
    samples = folder.read_rows(f"{files.EVAL_SAMPLES}/{name}.jsonl")
    conditions: dict[str, Any] = {}
    for each in scores["sets"]:
        sampling = earlier_sampling(folder.read_json(files.IDENTITY))
        if scores.get("counts", {}).get(each, {}).get("failed"):
            sampling = sampling | {"failed_episodes": "left out"}
        conditions[each] = {"sampling": sampling}
        if problems := [[row["id"], row["gold"]] for row in samples if row["set"] == each]:
            conditions[each]["problems"] = digest(problems)
    return {**scores, "conditions": conditions}
