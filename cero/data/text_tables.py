"""JSON, JSON Lines and CSV. Numbers stay text: type inference would turn 025 into 25 and round big golds."""

import codecs
import csv
import json
from collections.abc import Collection, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from cero.data.table import RealNumber, Record, Row, Table, WholeNumber, fold, refuse_repeats
from cero.errors import UserError
from cero.runtime.text_files import detect_encoding

MAX_STREAMED_BYTES = 4 << 30
MAX_JSON_BYTES = 256 << 20  # one JSON document is held in memory whole
MAX_LINE_CHARACTERS = 16 << 20
HEADER_SEARCH_LINES = 50
DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}


def choose_encoding(head: bytes, stated: str | None) -> str:
    """A byte-order mark is surer than an option, so it wins."""
    marked = detect_encoding(head)
    if stated is None or marked != "utf-8":
        return marked
    try:
        "".encode(stated)
    except (LookupError, ValueError) as error:
        raise UserError(f"unknown encoding {stated!r}. Use a name such as utf-8, cp1252 or gbk.") from error
    return codecs.lookup(stated).name


def _refuse_above(path: Path, limit: int, mend: str) -> None:
    if path.stat().st_size > limit:
        raise UserError(f"{path} is over the limit of {limit >> 20:,} MiB for its format. {mend}")


def _lines(path: Path, encoding: str, longest: int = MAX_LINE_CHARACTERS) -> Iterator[str]:
    _refuse_above(path, MAX_STREAMED_BYTES, "Save it as Parquet.")
    # Bad bytes come through as surrogates, so that the message can name their line.
    with path.open(encoding=encoding, errors="surrogateescape") as file:
        number = 1
        try:
            while line := file.readline(longest + 1):
                if len(line) > longest:
                    raise UserError(
                        f"{path}, line {number}, is over the limit of {longest:,} characters. "
                        "Put one row on each line."
                    )
                line.encode()
                yield line.lstrip("\ufeff")  # joined files keep a mark each
                number += 1
        except UnicodeError as error:
            raise UserError(
                f"{path}, line {number}, is not valid {encoding}. Save the file as UTF-8; "
                "a problem file can instead have its `encoding` named, such as cp1252."
            ) from error


def read_csv(path: Path, encoding: str, wanted: Collection[str]) -> Table:
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    lines = _lines(path, encoding)
    head = list(islice(lines, HEADER_SEARCH_LINES))
    # The header is the first line that, split by some delimiter, names the most wanted columns.
    candidates = [
        (index, delimiter, [fold(cell) for cell in next(csv.reader([line], delimiter=delimiter))])
        for index, line in enumerate(head)
        for delimiter in DELIMITERS
        if line.strip()
    ]
    if not candidates:
        raise UserError(f"{path} is empty. Add a header and a row for each item.")
    index, delimiter, columns = max(
        candidates, key=lambda found: (len(set(found[2]) & set(wanted)), -found[0], len(found[2]))
    )
    refuse_repeats(str(path), columns, wanted)
    names = [name.strip() for name in next(csv.reader([head[index]], delimiter=delimiter))]
    reader = csv.reader(chain(head[index + 1 :], lines), delimiter=delimiter, strict=True)

    def rows() -> Iterator[tuple[int, Row]]:
        number = index + 2
        try:
            for cells in reader:
                if any(cell.strip() for cell in cells[len(columns) :]):
                    raise csv.Error(f"{len(cells)} cells under a header of {len(columns)}")
                # Blank rows, the header of a second file and a pasted Markdown fence hold no item.
                if "".join(cells).strip() not in ("", "```") and [fold(cell) for cell in cells] != columns:
                    yield number, Record(list(zip(names, cells, strict=False)))
                number = index + 2 + reader.line_num
        except csv.Error as error:
            raise UserError(
                f"{path}, line {number}: {error}. Put double quotes around a cell that holds "
                f"{DELIMITERS[delimiter]} or line breaks, and double the quotes inside it."
            ) from error

    description = f"CSV with {DELIMITERS[delimiter]}, {encoding}, header on line {index + 1}"
    return Table(str(path), description, columns, rows(), "line")


def _parse(text: str, path: Path, first_line: int, wanted: Collection[str]) -> Any:
    def record(pairs: list[tuple[str, Any]]) -> Row:
        row = Record(pairs)
        if len(row) < len(pairs):
            refuse_repeats(f"{path}, from line {first_line},", [fold(key) for key, _ in pairs], wanted)
        return row

    try:
        return json.loads(
            text,
            parse_int=WholeNumber,
            parse_float=RealNumber,
            parse_constant=lambda _: None,
            object_pairs_hook=record,
        )
    except json.JSONDecodeError as error:
        mend = "Double each backslash of LaTeX." if "escape" in error.msg else "Mend or remove that line."
        raise UserError(
            f"{path}, line {first_line + error.lineno - 1}, column {error.colno}, "
            f"is not valid JSON: {error.msg}. {mend}"
        ) from error
    except RecursionError as error:
        raise UserError(f"{path}, from line {first_line}, nests too deeply. Flatten its rows.") from error


def _document_rows(document: Any, wanted: Collection[str]) -> list[Any]:
    """A list of rows, alone or as the one such value of an object like {"data": [...]}; else one row."""
    if isinstance(document, list):
        return document
    values = document.values() if isinstance(document, dict) else []
    tables = [
        v
        for v in values
        if isinstance(v, list) and v and isinstance(v[0], dict) and not {"role", "from"} & set(v[0])
    ]
    if len(tables) != 1:
        return [document]
    # A lone row may hold a list of records too, such as its options. The usual columns show which is the row.
    own = sum(name in wanted and value is not tables[0] for name, value in document.items())
    return [document] if own > sum(name in wanted for name in tables[0][0]) else tables[0]


def _conversation_row(turns: list[Row]) -> Row:
    """A row that is a bare list of turns, as in Open-Reasoner-Zero, whose last may carry the gold."""
    if "ground_truth" not in turns[-1]:
        return Record([("messages", turns)])
    gold = turns[-1]["ground_truth"]
    is_wrapped = isinstance(gold, dict) and "value" in gold
    return Record([("messages", turns[:-1]), ("ground_truth", gold["value"] if is_wrapped else gold)])


def read_json(path: Path, encoding: str, wanted: Collection[str]) -> Table:
    """The content decides between JSON and JSON Lines, since each is often saved under the other's suffix."""
    filled = (line.strip() for line in _lines(path, encoding, MAX_JSON_BYTES) if line.strip())
    opening = list(islice(filled, 2))
    items: Iterator[tuple[int, Any]]
    if (
        len(opening) == 2
        and opening[0].startswith("{")
        and (opening[0].endswith("}") or opening[1][0] == "{")
    ):
        description, unit = "JSON Lines", "line"
        numbered = enumerate(_lines(path, encoding), 1)
        items = ((n, _parse(line.rstrip(), path, n, wanted)) for n, line in numbered if line.strip())
    else:
        _refuse_above(path, MAX_JSON_BYTES, "Save it as JSON Lines or Parquet.")
        description, unit = "JSON", "row"
        text = "".join(_lines(path, encoding, MAX_JSON_BYTES))
        items = enumerate(_document_rows(_parse(text, path, 1, wanted), wanted) if opening else [], 1)

    def objects() -> Iterator[tuple[int, Row]]:
        for number, item in items:
            if isinstance(item, list) and item and all(isinstance(turn, dict) for turn in item):
                item = _conversation_row(item)
            if not isinstance(item, dict):
                raise UserError(
                    f'{path}, {unit} {number}, is not an object. Write rows as {{"name": value}}.'
                )
            yield number, item

    rows = objects()
    head = list(islice(rows, HEADER_SEARCH_LINES))
    if not head:
        raise UserError(f"{path} is empty. Add an object for each item.")
    columns = list(dict.fromkeys(key for _, row in head for key in row))
    return Table(str(path), f"{description}, {encoding}", columns, chain(head, rows), unit)
