"""What every reader returns: named columns and a stream of rows."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from cero.errors import UserError

MAX_ROWS = 20_000_000
Row = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Table:
    name: str  # the path or hub id, for messages
    description: str  # the format as it was detected
    columns: list[str]  # folded
    rows: Iterator[tuple[int, Row]]  # numbered; keys are folded, and unwanted columns may be left out
    unit: str = "row"  # what the numbers count


def fold(name: str) -> str:
    """A column's name without the case, spacing and stray byte-order marks that differ between files."""
    return "_".join(name.replace("\ufeff", "").casefold().split())


def refuse_repeats(name: str, columns: Sequence[str], wanted: Collection[str]) -> None:
    for column in wanted:
        if columns.count(column) > 1:
            raise UserError(f"{name} has two columns named {column!r}. Rename or remove one.")


def cell_text(value: object) -> str | None:
    """A cell as text with every digit kept: empty for a missing value, None for a list or a record."""
    if isinstance(value, str):
        return value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        return format(Decimal(repr(value)), "f")  # a grader would read the e of 1e-07 as Euler's number
    return str(value) if isinstance(value, int | Decimal) else None


def arrow_table(
    name: str,
    description: str,
    names: Sequence[str],
    size: int,
    batches: Iterable[Any],
    wanted: Collection[str],
) -> Table:
    """Arrow batches become Python objects one at a time, so memory does not grow with the rows."""
    if size > MAX_ROWS:
        raise UserError(f"{name} has {size:,} rows, over the limit of {MAX_ROWS:,}. Use a part of it.")
    columns = [fold(column) for column in names]
    refuse_repeats(name, columns, wanted)
    rows = (
        row
        for batch in batches
        for row in batch.rename_columns([fold(column) for column in batch.column_names]).to_pylist()
    )
    return Table(name, description, columns, enumerate(rows, 1))
