"""Earlier evaluations, which recorded no conditions."""

from collections.abc import Mapping
from typing import Any

from cero.evaluation.conditions import digest, with_setup
from cero.runs import folder as files
from cero.runs.folder import MIGRATED, START, RunFolder

Row = Mapping[str, Any]


def todays_evaluation(scores: Row, folder: RunFolder, identity: Row, name: str) -> Row:
    """The saved samples, whose file has this `name`, show the problems."""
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
    setup = identity[MIGRATED]["evaluated_under"] if MIGRATED in identity else identity
    return with_setup({**scores, "conditions": conditions}, setup)


def evaluation_before_sft(folder: RunFolder) -> Row | None:
    """Format 3 kept it only in its checkpoints."""
    for state in folder.path.glob(f"{files.CHECKPOINTS}/step-*[0-9]/state.json"):
        if scores := RunFolder(state.parent).read_json(state.name).get("findings", {}).get(START):
            return scores
    return None
