"""A row's images. Each goes into the run's store as it is read, and the row keeps its mark."""

import re
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from cero.chat.message import Message, question_place
from cero.config.data import SourceOptions
from cero.data.sources import Source, open_source
from cero.data.table import Record, Row, Table, fold
from cero.errors import UserError
from cero.images.decoding import ImageError
from cero.images.forms import holds_a_picture, is_image_part, picture_in, stored
from cero.images.names import SLOT
from cero.images.store import images
from cero.packed import decoded

USUAL_COLUMNS = ("images", "image")
FILE_NAME = re.compile(r".{1,4096}\.(png|jpe?g|webp|gif|bmp|tiff?)", re.IGNORECASE)
WRITTEN_SLOT = "<image>"  # as verl, LLaVA and LLaMA-Factory write it
ROWS_AT_ONCE, ROWS_SAMPLED = 64, 200


def image_columns(options: SourceOptions, ignored: Collection[str]) -> tuple[str, ...]:
    names = map(fold, options.image_column.split("+")) if options.image_column else USUAL_COLUMNS
    return tuple(name for name in names if name not in ignored)


def column_faults(table: Table, source: Source, ignored: Sequence[str]) -> list[str]:
    """Of columns of images that would be passed over. They are known by the cells of the first rows."""
    named = image_columns(source.options, ignored)
    if source.options.image_column and (missing := [name for name in named if name not in table.columns]):
        return [f"there is no column `{missing[0]}`. Check `image_column`."]
    others = [name for name in table.columns if name and name not in (*named, *ignored)]
    if images().refusal or not others:
        return []
    found = set()
    for _, row in islice(open_source(source, others).rows, ROWS_SAMPLED):
        found |= {name for name in others if any(map(_looks_like_an_image, _listed(row.get(name))))}
    if not found:
        return []
    shown = "+".join(name for name in table.columns if name in (*named, *found))
    unseen = "+".join([*ignored, *sorted(found)])
    return [
        f"the column `{min(found)}` looks like an image, but the model will not see it. If it should, set "
        f"`image_column` to {shown}, and otherwise set `ignore_columns` to {unseen}."
    ]


def _looks_like_an_image(item: Any) -> bool:
    name = item.get("path") if isinstance(item, dict) else item
    return holds_a_picture(item) or (
        isinstance(name, str) and FILE_NAME.fullmatch(name) is not None and " " not in name
    )


def with_images_stored(table: Table, columns: Collection[str], folders: Sequence[Path]) -> Table:
    """Those in the `columns`, and those that are parts of messages. Paths are looked for in `folders`."""

    def convert(numbered: tuple[int, Row]) -> tuple[int, Row]:
        number, row = numbered
        try:
            return number, _converted(row, columns, folders)
        except ImageError as error:
            raise UserError(f"{table.name}, {table.unit} {number}: {error}.") from error

    def on_threads() -> Iterator[tuple[int, Row]]:
        with ThreadPoolExecutor() as pool:  # Pillow decodes outside Python's lock
            while some := list(islice(table.rows, ROWS_AT_ONCE)):
                yield from pool.map(convert, some)

    has_a_column = any(name in table.columns for name in columns)
    return replace(table, rows=on_threads() if has_a_column else map(convert, table.rows))


def placed(messages: Sequence[Message], row: Row, columns: Sequence[str]) -> list[Message]:
    """The row's images fill the messages' slots in order. Without slots they open the user's first turn.

    Raises ValueError.
    """
    marks = [mark for name in columns for mark in _listed(row.get(name))]
    slot = re.compile(f"{SLOT}|{WRITTEN_SLOT}" if any(name in row for name in columns) else SLOT)
    count = sum(len(slot.findall(each.content)) for each in messages if each.role != "assistant")
    if count and count != len(marks):
        raise ValueError(
            f"it has {count} place(s) for an image, and {len(marks)} image(s). Give one for each"
        )
    if count:
        left = iter(marks)
        return [
            each
            if each.role == "assistant"
            else replace(each, content=slot.sub(lambda _: next(left), each.content))
            for each in messages
        ]
    text = "".join(message.content for message in messages)
    unplaced = "".join(mark for mark in marks if mark not in text)
    if not (unplaced and messages):
        return list(messages)
    roles = [message.role for message in messages]
    first = roles.index("user") if "user" in roles else question_place(messages)
    opened = replace(messages[first], content=unplaced + messages[first].content)
    return [*messages[:first], opened, *messages[first + 1 :]]


def _listed(cell: Any) -> list[Any]:
    if isinstance(cell, str) and cell.lstrip().startswith("["):  # a list in a CSV's cell
        cell = decoded(cell)
    return [item for item in (cell if isinstance(cell, list) else [cell]) if item not in (None, "")]


def _converted(row: Row, columns: Collection[str], folders: Sequence[Path]) -> Row:
    changes = {}
    for name, cell in row.items():
        if name in columns and _listed(cell):
            marks = [_mark_in(name, item, folders) for item in _listed(cell)]
            changes[name] = marks if isinstance(cell, list) or len(marks) > 1 else marks[0]
        elif isinstance(cell, list | dict) and _has_image_parts(cell):
            changes[name] = _with_marks(cell, folders)
        elif isinstance(cell, str) and cell.startswith("[{") and _has_image_parts(decoded(cell)):
            changes[name] = _with_marks(decoded(cell), folders)
    if not changes:
        return row
    pairs = row.pairs if isinstance(row, Record) else row.items()
    return Record([(name, changes.get(fold(name), cell)) for name, cell in pairs])


def _mark_in(column: str, item: Any, folders: Sequence[Path]) -> str:
    try:
        return stored(item, folders).mark
    except ImageError as error:
        raise ImageError(f"{error}. If the text is enough, set `ignore_columns` to {column}") from error


def _has_image_parts(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_has_image_parts, value))
    if not isinstance(value, dict):
        return False
    parts = value.get("content")
    return (isinstance(parts, list) and any(map(is_image_part, parts))) or _has_image_parts(
        list(value.values())
    )


def _with_marks(value: Any, folders: Sequence[Path], is_content: bool = False) -> Any:
    if isinstance(value, list):
        return [_with_marks(item, folders, is_content) for item in value]
    if is_content and is_image_part(value) and picture_in(value) is not None:
        return {"type": "image", "image": stored(value, folders).mark}
    if not isinstance(value, dict):
        return value
    pairs = value.pairs if isinstance(value, Record) else value.items()
    converted = [(name, _with_marks(item, folders, fold(name) == "content")) for name, item in pairs]
    return Record(converted) if isinstance(value, Record) else dict(converted)
