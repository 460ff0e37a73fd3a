"""Reading a run's evaluations, and telling which of them may be compared.

Each has `conditions`: for each set, what its scores rest on beside the weights.
"""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from cero.credentials.masks import masked
from cero.runs import folder as files
from cero.runs.folder import RunFolder

START = "start"  # the evaluation before SFT. Step 0 is the model after it
EARLIER_SETUP, EVAL_OVERLAP = "earlier_eval_setup", "eval_overlap"  # in run.json
# The settings that give a score another meaning. Runs with another reward may still share a table.
SAMPLING = ("eval.samples", "eval.temperature", "eval.top_p", "eval.max_new_tokens", "rollout.stop")
SCORING = {
    "reward": (
        *("function", "functions", "answer_format", "score_truncated"),
        *("success_from", "success_threshold", "overlong_tokens", "overlong_penalty"),
    ),
    "environment": ("agent", "factory", "calls", "max_turns", "max_turn_tokens"),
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
    task = set_name.partition("/")[0] if config.get("tasks") else ""
    setup = {}
    for key in SAMPLING:
        section, _, name = key.partition(".")
        setup[key] = config[section].get(name, [])
    setup["eval.max_new_tokens"] = setup["eval.max_new_tokens"] or config["rollout"]["max_new_tokens"]
    for section, names in SCORING.items():
        own = config.get("tasks", {}).get(task, {}).get(section, {})
        values = config.get(section, {}) | own
        setup |= {f"{section}.{name}": values[name] for name in names if name in values}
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


def read_evaluations(folder: RunFolder) -> list[Row]:
    return [_with_conditions(row, folder, f"step-{row['step']:06d}") for row in folder.read_rows(files.EVALS)]


def read_start(folder: RunFolder) -> Row | None:
    """None if the run had no SFT, or was not evaluated before it."""
    scores = folder.read_json(f"{files.EVAL_SAMPLES}/{START}.json")
    for state in folder.path.glob(f"{files.CHECKPOINTS}/step-*[0-9]/state.json"):  # as format 3 kept it
        scores = scores or RunFolder(state.parent).read_json(state.name).get("findings", {}).get(START)
    return scores and _with_conditions(scores, folder, START)


def has_unrecorded_conditions(folder: RunFolder) -> bool:
    """Whether an earlier release evaluated this run."""
    start = folder / f"{files.EVAL_SAMPLES}/{START}.jsonl"
    if start.exists() and not start.with_suffix(".json").exists():
        return True
    return any("conditions" not in row for row in folder.read_rows(files.EVALS))


def earlier_setup(identity: Row) -> Row:
    """The identity under which evaluations recorded no conditions. A resume keeps it, since it may change the run's."""
    parts = ("config", "reward_code", "environment_code", "task_code")
    return identity.get(EARLIER_SETUP) or masked({part: identity[part] for part in parts if part in identity})


def _with_conditions(scores: Row, folder: RunFolder, name: str) -> Row:
    """Up to format 3 none were recorded. The saved samples show the problems."""
    if "conditions" in scores:
        return scores
    samples = folder.read_rows(f"{files.EVAL_SAMPLES}/{name}.jsonl")
    conditions: dict[str, Any] = {}
    for each in scores["sets"]:
        rows = [row for row in samples if row["set"] == each]
        conditions[each] = {"problems": digest([row["id"], row["gold"]] for row in rows)} if rows else {}
        # Failed episodes were left out then, and a truncated response got 0 even where rewards were negative.
        has_failures = scores.get("counts", {}).get(each, {}).get("failed")
        has_truncated = any(any(row.get("truncated", ())) for row in rows)
        has_negatives = any((reward or 0) < 0 for row in rows for reward in row.get("rewards", ()))
        if has_failures or (has_truncated and has_negatives):
            conditions[each]["prompts"] = "scored by earlier rules"
    return with_setup({**scores, "conditions": conditions}, earlier_setup(folder.read_json(files.IDENTITY)))
