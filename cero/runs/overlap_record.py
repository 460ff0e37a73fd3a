"""What a run's identity says of its overlap with evaluation sets, and what a resume takes from that."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from cero.data.overlap import Copy, HeldOut, count_overlap
from cero.data.rules import NEW_RUN, ReadingRules
from cero.runs.folder import EVAL_OVERLAP, LENIENT

DROPPED_ROWS = "dropped_rows"  # their names, by the key of the evaluation problem that they copy


def rules_of_run(before: Mapping[str, Any] | None) -> ReadingRules:
    """`before` is the identity of the run that goes on."""
    if before is None:
        return NEW_RUN
    dropped = frozenset(copy.row for copy in _dropped_before(before))
    # One that has had only SFT reads its first prompts now.
    return ReadingRules(before.get(LENIENT, False), dropped if before["facts"]["prompts"] else None, dropped)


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
