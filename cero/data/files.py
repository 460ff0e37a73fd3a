"""Opening a local file of any supported format."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from gzip import GzipFile
from pathlib import Path
from typing import Any

from cero.data.features import decoded_table, stated_features
from cero.data.table import Table, arrow_table, cell_text, fold, require_small_cells
from cero.data.text_tables import choose_encoding, read_csv, read_json, unpacking
from cero.errors import UserError

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
BATCH_ROWS, IMAGE_BATCH_ROWS = 4096, 64
# First bytes of files that people pass by mistake, with the fix.
OTHER_FORMATS = {
    b"PK\x03\x04": "is a spreadsheet or a zip archive. Save it as CSV, or unpack it.",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet. Save it as CSV.",
    **dict.fromkeys(
        (b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh91AY", b"\x1f\x8b"),
        "is compressed otherwise than once with gzip. Unpack it.",
    ),
    b"\xff\xff\xff\xff": "is an Arrow file. Give the folder that save_to_disk wrote.",
    b"version https://git-lfs": "is a Git LFS pointer. Fetch the data with `git lfs pull`.",
}


def open_file(path: Path, wanted: Collection[str], encoding: str | None = None) -> Table:
    """`wanted` are the folded column names worth reading; they also tell a CSV's header from its title."""
    try:
        if path.exists() and not path.is_file():
            raise UserError(f"{path} is not a regular file. Give a Parquet, JSON Lines, JSON or CSV file.")
        with unpacking(path) as content:
            head, packed = content.read(512), isinstance(content, GzipFile)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}. Check the path.") from error
    for signature, complaint in OTHER_FORMATS.items():
        if head.startswith(signature):
            raise UserError(f"{path} {complaint}")
    if head[257:262] == b"ustar" or (packed and head.startswith(b"PAR1")):
        raise UserError(f"{path} is an archive, or Parquet inside gzip. Unpack it.")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if head.startswith(b"PAR1") or suffix == ".parquet":
        if encoding:
            raise UserError(f"{path} is Parquet, which has no text encoding. Leave `encoding` unset.")
        return _read_parquet(path, wanted)
    encoding = choose_encoding(head, encoding)
    looks_like_json = head.decode(encoding, "ignore").lstrip().startswith(("{", "["))
    if suffix in JSON_SUFFIXES or (looks_like_json and suffix not in (".csv", ".tsv")):
        return read_json(path, encoding, wanted)
    return read_csv(path, encoding, wanted)


def batch_rows(schema: Any) -> int:
    """Few at a time where a cell may hold an image."""
    return IMAGE_BATCH_ROWS if any("binary" in str(column.type) for column in schema) else BATCH_ROWS


def _read_parquet(path: Path, wanted: Collection[str]) -> Table:
    import pyarrow
    import pyarrow.parquet

    def damaged(error: Exception) -> UserError:
        return UserError(f"{path} is not a whole Parquet file: {str(error)!r}. Download or save it again.")

    def batches() -> Iterator[Any]:
        try:
            with file:
                _refuse_huge_cells(path, file.metadata, wanted)
                yield from file.iter_batches(
                    batch_rows(file.schema_arrow), columns=[n for n in names if fold(n) in wanted]
                )
        except MemoryError as error:
            raise UserError(f"{path} has cells too large for this machine's memory. Shorten them.") from error
        except (pyarrow.ArrowException, OSError) as error:
            raise damaged(error) from error

    try:
        file = pyarrow.parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise damaged(error) from error
    names = file.schema_arrow.names
    table = arrow_table(str(path), "Parquet", names, file.metadata.num_rows, batches(), wanted)
    return replace(table, features=stated_features(file.schema_arrow))


def _refuse_huge_cells(path: Path, metadata: Any, wanted: Collection[str]) -> None:
    """From the sizes in the file's footer, before anything is unpacked. The largest cell is at least the mean."""
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            if fold(column := chunk.path_in_schema.partition(".")[0]) in wanted:
                require_small_cells(
                    str(path), column, chunk.total_uncompressed_size // max(1, group.num_rows)
                )


def read_rows(path: str | Path, columns: Sequence[str], optional: Sequence[str] = ()) -> list[dict[str, str]]:
    """The named columns of every row, as text with every digit kept.

    An empty or null cell is "", and so is an `optional` one that is missing or no text.
    """
    keys = {column: fold(column) for column in columns}
    table = decoded_table(open_file(Path(path).expanduser(), {*keys.values(), *map(fold, optional)}))
    for column, key in keys.items():
        if key not in table.columns:
            raise UserError(
                f"{path} has no column {column!r}, only {table.columns!r:.300}. Add or rename one."
            )
    rows = []
    for number, row in table.rows:
        cells = {column: cell_text(row.get(fold(column))) or "" for column in optional}
        for column, key in keys.items():
            text = cell_text(row[key]) if key in row else None
            if text is None:
                raise UserError(
                    f"{path}, {table.unit} {number}, has no text or number for {column!r}. Add one."
                )
            cells[column] = text
        rows.append(cells)
    return rows
