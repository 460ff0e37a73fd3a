"""One task's rows of a source that several tasks share."""

from collections.abc import Iterator
from dataclasses import replace

from cero.config.tasks import TaskRole
from cero.data.table import Row, Table, cell_text, fold
from cero.errors import UserError


class NoRowsError(UserError):
    """The source has none for this task."""


def rows_of_task(table: Table, role: TaskRole) -> Table:
    column, names = fold(str(role.column)), sorted([role.name, *role.others])
    mend = f"Every row needs one of these there: {', '.join(names)}."
    if column not in table.columns:
        raise UserError(f"{table.name} has no column named {role.column}. {mend}")

    def rows() -> Iterator[tuple[int, Row]]:
        found = False
        for number, row in table.rows:
            name = (cell_text(row.get(column)) or "").strip()
            if name not in names:
                raise UserError(
                    f"{table.name}, {table.unit} {number}, has {row.get(column)!r:.60} as its {role.column}. {mend}"
                )
            if name == role.name:
                found = True
                yield number, row
        if not found:
            raise NoRowsError(
                f"{table.name} has no row with {role.name} as its {role.column}. Add some, or remove that task."
            )

    return replace(table, rows=rows())
