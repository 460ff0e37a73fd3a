"""The forms in which people give an image, and those in which their code gets one back."""

import base64
import binascii
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from PIL import Image

from cero.images.decoding import MOST_BYTES, TOO_MANY_BYTES, ImageError
from cero.images.names import MARK, ImageName
from cero.images.store import images

PART_TYPES = ("image", "image_url", "input_image")
# Under which a part, or a record within it, holds the picture. `datasets` gives both bytes and a path.
PICTURE_KEYS = ("bytes", "image", "image_url", "source", "data", "base64", "url", "path")
URL = re.compile(r"[a-z][a-z0-9+.-]*://", re.IGNORECASE)
BASE64 = re.compile(r"(iVBORw0KGg|/9j/|UklGR|R0lGOD)[\w+/=\s]{40}")  # as PNG, JPEG, WebP and GIF begin


def is_image_part(item: Any) -> bool:
    return isinstance(item, Mapping) and item.get("type") in PART_TYPES


def picture_in(record: Mapping[str, Any]) -> Any:
    """None for a part that only holds a place."""
    key = next((key for key in PICTURE_KEYS if record.get(key)), None)
    if key in ("data", "base64") and isinstance(record[key], str):
        return _from_base64(record[key].rpartition(",")[2])
    return key and record[key]


def holds_a_picture(value: Any) -> bool:
    """Whether it is an image itself, in any form, and not only the name of one."""
    if isinstance(value, Mapping):
        return any(holds_a_picture(value.get(key)) for key in PICTURE_KEYS)
    if isinstance(value, bytes):
        value = base64.b64encode(value[:48]).decode()
    if isinstance(value, str):
        return bool(value.startswith("data:image/") or BASE64.match(value) or MARK.fullmatch(value))
    return isinstance(value, Image.Image)


def stored(given: Any, folders: Sequence[Path] = ()) -> ImageName:
    """A path is looked for in `folders`, and refused without any. Raises ImageError."""
    if images().refusal:
        raise ImageError(images().refusal)
    if isinstance(given, Mapping):
        return stored(picture_in(given), folders)
    if isinstance(given, bytes | Image.Image):
        return images().add(given)
    if not isinstance(given, str | os.PathLike):
        raise ImageError(f"{given!r:.60} is no image. Give a path, bytes, a data URL or a PIL image")
    text = os.fspath(given)
    if MARK.fullmatch(text):
        # A run keeps the rows that it was handed beside its store.
        return images().adopt(ImageName.from_mark(text), [folder / "images" for folder in folders])
    if text.startswith("data:") or BASE64.match(text):
        return images().add(_from_base64(text.rpartition(",")[2]))
    if text.startswith("file://"):
        text = unquote(text.removeprefix("file://"))
    if URL.match(text):
        raise ImageError(
            "an image is given by a URL, and none is ever fetched. Download it, and give its content"
        )
    if not folders:
        raise ImageError("an image is given by a path, which is not read from here. Give it as a data URL")
    return images().add(_file(text, folders))


def as_parts(text: str) -> str | list[dict[str, Any]]:
    """As OpenAI's chat completions take them. Text without an image stays text."""
    pieces = images().split(text)
    if all(isinstance(piece, str) for piece in pieces):
        return text
    return [{"type": "text", "text": piece} if isinstance(piece, str) else _part(piece) for piece in pieces]


def with_paths(cell: Any) -> Any:
    """A row's cell for users' code, with each image as the path of its file."""
    if isinstance(cell, dict):
        return {name: with_paths(value) for name, value in cell.items()}
    if isinstance(cell, list):
        return [with_paths(value) for value in cell]
    if isinstance(cell, str) and MARK.fullmatch(cell) and ImageName.from_mark(cell) in images():
        return str(images().path(ImageName.from_mark(cell)))
    return cell


def _part(name: ImageName) -> dict[str, Any]:
    return {"type": "image_url", "image_url": {"url": images().data_url(name)}}


def _from_base64(text: str) -> bytes:
    if len(text) > 2 * MOST_BYTES:
        raise ImageError(TOO_MANY_BYTES)
    try:
        return base64.b64decode(text)
    except (binascii.Error, ValueError) as error:
        raise ImageError(f"an image's base64 is damaged ({error}). Encode it again") from error


def _file(name: str, folders: Sequence[Path]) -> bytes:
    paths = [folder / os.path.expanduser(name) for folder in folders]  # noqa: PTH111 (Path's own can raise)
    path = next(filter(os.path.isfile, paths), None)
    if path is None:
        raise ImageError(
            f"there is no image file {name!r:.200}. Give its path from {folders[0]}, or its whole path"
        )
    try:
        with path.open("rb") as file:
            return file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ImageError(f"cannot read the image {path}: {error.strerror}. Check the path") from error
