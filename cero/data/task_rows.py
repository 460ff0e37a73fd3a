"""One task's rows of a source that several tasks share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from cero.config import Config
from cero.data.table import Row, Table, cell_text, fold
from cero.errors import UserError


class NoRowsError(UserError):
    """The source has none for this task."""


@dataclass(frozen=True)
class RowFilter:
    """Takes the rows that have the task's name in the column."""

    column: str
    task: str
    names: tuple[str, ...]  # all that the column may hold

    @staticmethod
    def of(config: Config, task: str) -> "RowFilter | None":
        """`config` is the whole run's."""
        column = config.tasks[task].column if task else None
        if column is None:
            return None
        return RowFilter(
            column, task, tuple(name for name, own in config.tasks.items() if own.column == column)
        )

    def apply(self, table: Table) -> Table:
        if fold(self.column) not in table.columns:
            raise UserError(f"{table.name} has no column named {self.column}. {self._fix}")
        return replace(table, rows=self._rows(table))

    @property
    def _fix(self) -> str:
        return f"Every row needs one of these there: {', '.join(self.names)}."

    def _rows(self, table: Table) -> Iterator[tuple[int, Row]]:
        found = False
        for number, row in table.rows:
            cell = row.get(fold(self.column))
            name = (cell_text(cell) or "").strip()
            if name not in self.names:
                raise UserError(
                    f"{table.name}, {table.unit} {number}, has {cell!r:.60} as its {self.column}. {self._fix}"
                )
            if name == self.task:
                found = True
                yield number, row
        if not found:
            raise NoRowsError(
                f"{table.name} has no row with {self.task} as its {self.column}. Add some, or remove that task."
            )
