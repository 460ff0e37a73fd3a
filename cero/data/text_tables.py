"""JSON, JSON Lines and CSV. Numbers stay text: type inference would turn 025 into 25 and round big golds."""

import codecs
import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice, product
from pathlib import Path
from typing import Any

from cero.config.text_files import detect_encoding
from cero.data.table import (
    RealNumber,
    Record,
    Row,
    Table,
    WholeNumber,
    fold,
    refuse_repeats,
)
from cero.errors import UserError
from cero.packed import MAX_DEPTH, TOO_DEEP, is_too_deep

MAX_STREAMED_BYTES = 4 << 30
MAX_JSON_BYTES = 256 << 20  # one JSON document is held in memory whole
MAX_LINE_CHARACTERS = 16 << 20
HEADER_SEARCH_LINES = 50
DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
GZIP = b"\x1f\x8b"
COLUMN_NAME = re.compile(r"\s*([^\W\d][^,;|?!=]{0,60})?")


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


@contextmanager
def unpacking(path: Path) -> Iterator[Any]:
    """The bytes of a file, or those that gzip packed into it."""
    with path.open("rb") as file:
        try:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP) else file
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise UserError(
                f"{path} is not a whole gzip file: {error}. Download or save it again."
            ) from error


def _lines(
    path: Path, encoding: str, longest: int = MAX_LINE_CHARACTERS, largest: int = MAX_STREAMED_BYTES
) -> Iterator[str]:
    def require_small(size: int) -> None:
        if size > largest:
            fix = "Parquet" if largest == MAX_STREAMED_BYTES else "JSON Lines or Parquet"
            raise UserError(
                f"{path} is over the limit of {largest >> 20:,} MiB for its format. Save it as {fix}."
            )

    require_small(path.stat().st_size)
    # Bad bytes come through as surrogates, so that the message can name their line.
    with unpacking(path) as content, io.TextIOWrapper(content, encoding, "surrogateescape") as file:
        number, size = 1, 0
        try:
            while line := file.readline(longest + 1):
                if len(line) > longest:
                    raise UserError(
                        f"{path}, line {number}, is over the limit of {longest:,} characters. "
                        "Put one row on each line."
                    )
                require_small(size := size + len(line.encode()))  # a packed file's shows only now
                yield line.lstrip("\ufeff")  # joined files keep a mark each
                number += 1
        except UnicodeError as error:
            raise UserError(
                f"{path}, line {number}, is not valid {encoding}. Save the file as UTF-8; "
                "a problem file can instead have its `encoding` named, such as cp1252."
            ) from error


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter))


def _heads_a_table(cells: list[str], above: list[list[str]], below: list[list[str]]) -> bool:
    """Whether these are names, with only titles above them and mostly rows of their width below."""
    if not all(map(COLUMN_NAME.fullmatch, cells)):
        return False
    if any(cell.strip() for title in above for cell in title[1:]):
        return False
    if 2 * sum(len(row) == len(cells) for row in below) <= len(below):
        return False
    if any(cells[1:]):
        return True
    # With one column, a title is several words, and only numbers stand under the header.
    return all(" " in title[0] for title in above) and all(re.fullmatch(r"[-\d. ]+", row[0]) for row in below)


def _find_header(head: Sequence[str], wanted: Collection[str]) -> tuple[int, str]:
    """Its place and delimiter. It names the most wanted columns, or else is the first line that is no title."""
    stated = re.match(r'"?sep=([,;|\t])', head[0], re.IGNORECASE)  # Excel's first line
    places = [n for n, line in enumerate(head) if line.strip() not in ("", "```", "```csv")][bool(stated) :]
    # csv.Sniffer knows no column names, and takes `question,answer,P(A|B)` or `price, net;question` wrongly.
    split = {
        delimiter: {place: _cells(head[place], delimiter) for place in places}
        for delimiter in ([stated[1]] if stated else DELIMITERS)
    }

    def rank(candidate: tuple[int, str]) -> tuple[int, bool, int, int]:
        place, delimiter = candidate
        rows = split[delimiter]
        above, below = [rows[n] for n in places if n < place], [rows[n] for n in places if n > place]
        named = len({*map(fold, rows[place])} & {*wanted})
        return named, _heads_a_table(rows[place], above, below), -place, len(rows[place])

    return max(product(places, split), key=rank, default=(-1, ""))


def read_csv(path: Path, encoding: str, wanted: Collection[str]) -> Table:
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    lines = _lines(path, encoding)
    head = list(islice(lines, HEADER_SEARCH_LINES))
    index, delimiter = _find_header(head or [""], wanted)
    if not delimiter:
        raise UserError(f"{path} is empty. Add a header and a row for each item.")
    names = [name.strip() for name in _cells(head[index], delimiter)]
    columns = list(map(fold, names))
    refuse_repeats(str(path), columns, wanted)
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


def parse_json(text: str, path: Path, first_line: int, wanted: Collection[str]) -> Any:
    def record(pairs: list[tuple[str, Any]]) -> Row:
        row = Record(pairs)
        if len(row) < len(pairs):
            refuse_repeats(f"{path}, from line {first_line},", [fold(key) for key, _ in pairs], wanted)
        return row

    try:
        value = json.loads(
            text,
            parse_int=WholeNumber,
            parse_float=RealNumber,
            parse_constant=lambda _: None,
            object_pairs_hook=record,
        )
    except json.JSONDecodeError as error:
        fix = "Double each backslash of LaTeX." if "escape" in error.msg else "Fix or remove that line."
        raise UserError(
            f"{path}, line {first_line + error.lineno - 1}, column {error.colno}, "
            f"is not valid JSON: {error.msg}. {fix}"
        ) from error
    except RecursionError as error:
        raise UserError(f"{path}, from line {first_line}, {TOO_DEEP}.") from error
    if text.count("[") + text.count("{") > MAX_DEPTH and is_too_deep(value):
        raise UserError(f"{path}, from line {first_line}, {TOO_DEEP}.")
    return value


def _is_turn(item: Any) -> bool:
    return isinstance(item, dict) and ({"role", "content"} <= item.keys() or {"from", "value"} <= item.keys())


def _document_rows(document: Any, wanted: Collection[str]) -> list[Any]:
    """A list of rows, alone or as the one such value of an object like {"data": [...]}; else one row."""
    if isinstance(document, list):
        is_one_conversation = document and all(_is_turn(item) and len(item) == 2 for item in document)
        return [document] if is_one_conversation else document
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


def _are_rows(first: str, second: str) -> bool:
    """Whether a file's first two lines are each a row, and not the start of one document."""
    if first.startswith("["):
        return first.endswith("]") and second.startswith("[")
    return first.startswith("{") and (first.endswith("}") or second.startswith("{"))


def read_json(path: Path, encoding: str, wanted: Collection[str]) -> Table:
    """The content decides between JSON and JSON Lines, since each is often saved under the other's suffix."""
    filled = (line.strip() for line in _lines(path, encoding, MAX_JSON_BYTES) if line.strip())
    opening = list(islice(filled, 2))
    items: Iterator[tuple[int, Any]]
    if len(opening) == 2 and _are_rows(*opening):
        description, unit = "JSON Lines", "line"
        numbered = enumerate(_lines(path, encoding), 1)
        items = ((n, parse_json(line.rstrip(), path, n, wanted)) for n, line in numbered if line.strip())
    else:
        description, unit = "JSON", "row"
        text = "".join(_lines(path, encoding, MAX_JSON_BYTES, MAX_JSON_BYTES))
        items = enumerate(_document_rows(parse_json(text, path, 1, wanted), wanted) if opening else [], 1)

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
