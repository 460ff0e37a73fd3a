"""The files of one split, as one table. Each is read as if it had been named directly."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from cero.data.features import decoded_table
from cero.data.files import open_file
from cero.data.table import MAX_ROWS, Row, Table
from cero.errors import UserError


def open_shards(
    name: str, kind: str, files: Sequence[Path], wanted: Collection[str], encoding: str | None
) -> Table:
    def opened(path: Path) -> Table:
        return decoded_table(open_file(path, wanted, encoding))

    if len(files) == 1:
        table = opened(files[0])
        return replace(table, name=name, description=f"{kind}, {table.description}", files=files)

    # Each is opened again for its rows, since a set may have more files than a process may keep open.
    columns, formats = list[str](), list[str]()
    for table in map(opened, files):
        columns += [column for column in table.columns if column not in columns]
        if table.description not in formats:
            formats.append(table.description)

    def rows() -> Iterator[tuple[int, Row]]:
        every_row = (row for table in map(opened, files) for _, row in table.rows)
        for number, row in enumerate(every_row, 1):
            if number > MAX_ROWS:
                raise UserError(f"{name} is over the limit of {MAX_ROWS:,} rows. Use a part of it.")
            yield number, row

    description = f"{kind}, {len(files):,} files of {' and '.join(formats)}"
    return Table(name, description, columns, rows(), files=files)
