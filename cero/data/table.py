"""What every reader returns: named columns and a stream of rows."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import Any

from cero.errors import UserError

MAX_ROWS = 20_000_000
MAX_CELL_BYTES = 16 << 20
Row = dict[str, Any]


class WholeNumber(str):
    """A JSON number, as its text, so that no digit of a gold is lost."""


class RealNumber(str):
    pass


class Record(dict[str, Any]):
    """A row or a JSON object by folded names, which also knows its names as they were written."""

    __slots__ = ("pairs",)

    def __init__(self, pairs: Collection[tuple[str, Any]]) -> None:
        for name, value in pairs:
            self[fold(name)] = value
        self.pairs = pairs


def as_written(value: Any) -> Any:
    """With its own names, and with numbers as numbers."""
    if isinstance(value, dict):
        pairs = value.pairs if isinstance(value, Record) else value.items()
        return {name: as_written(item) for name, item in pairs}
    if isinstance(value, list):
        return [as_written(item) for item in value]
    if isinstance(value, WholeNumber):
        return int(value)
    return float(value) if isinstance(value, RealNumber) else value


def without_padding(value: Any) -> Any:
    """As `as_written`, less the nulls with which Arrow gives a record the fields of all others. JSON's own stay."""
    if isinstance(value, dict) and not isinstance(value, Record):
        return {name: without_padding(item) for name, item in value.items() if item is not None}
    return list(map(without_padding, value)) if isinstance(value, list) else as_written(value)


@dataclass(frozen=True, slots=True)
class Table:
    name: str  # the path or hub id, for messages
    description: str  # the format as it was detected
    columns: list[str]  # folded
    rows: Iterator[tuple[int, Row]]  # numbered; keys are folded, and unwanted columns may be left out
    unit: str = "row"  # what the numbers count
    files: Sequence[Path] = ()  # that hold a folder's or a hub set's rows
    # Of the columns whose cells are still in a code.
    features: Mapping[str, Any] = field(default_factory=dict)


@lru_cache(4096)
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
        return str(value)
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

    def rows() -> Iterator[Row]:
        for batch in batches:
            for column in batch.column_names:
                require_small_cells(name, column, _largest_cell(batch[column]))
            yield from (Record(row.items()) for row in batch.to_pylist())

    return Table(name, description, columns, enumerate(rows(), 1))


def require_small_cells(name: str, column: str, size: int) -> None:
    if size > MAX_CELL_BYTES:
        raise UserError(
            f"{name} has a cell of at least {size >> 20:,} MiB in the column {column!r}, over the limit of "
            f"{MAX_CELL_BYTES >> 20} MiB. Remove that row, or shorten it."
        )


def _largest_cell(array: Any) -> int:
    """In bytes. Only a column that is over the limit as a whole is looked at cell by cell."""
    return (
        max(array.slice(row, 1).nbytes for row in range(len(array))) if array.nbytes > MAX_CELL_BYTES else 0
    )
