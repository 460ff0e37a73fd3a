"""What a run's identity says of its overlap with evaluation sets, and what a resume takes from that."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from cero.compat.released_reading import EVALS_AND_SFT, PROMPTS, rules_of
from cero.data.overlap import Copy, HeldOut, count_overlap
from cero.data.rules import NEW_RUN, TODAY, RunRules
from cero.evaluation.journal import EVAL_OVERLAP

DROPPED_ROWS = "dropped_rows"  # their names, by the key of the evaluation problem that they copy


def rules_of_run(before: Mapping[str, Any] | None) -> RunRules:
    """`before` is the identity of the run that goes on."""
    if before is None:
        return NEW_RUN
    dropped = frozenset(copy.row for copy in _dropped_before(before))
    of_prompts = rules_of(PROMPTS, before)
    # An earlier release did not record which prompts it dropped.
    knows_its_prompts = before["facts"]["prompts"] and of_prompts is TODAY
    return RunRules(
        of_prompts, rules_of(EVALS_AND_SFT, before), dropped if knows_its_prompts else None, dropped
    )


def overlap_record(
    before: Mapping[str, Any] | None, copies: Sequence[Copy], held_out: HeldOut
) -> dict[str, Any]:
    """`copies` are those that this start has found."""
    copies = [*_dropped_before(before or {}), *copies]
    dropped = defaultdict(set)
    for copy in copies:
        if copy.dropped:
            dropped[copy.held_out].add(copy.row)
    return {
        EVAL_OVERLAP: count_overlap(copies, held_out),
        DROPPED_ROWS: {key: sorted(rows) for key, rows in sorted(dropped.items())},
    }


def _dropped_before(before: Mapping[str, Any]) -> list[Copy]:
    return [
        Copy(row, key, dropped=True) for key, rows in before.get(DROPPED_ROWS, {}).items() for row in rows
    ]
