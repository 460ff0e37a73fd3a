"""What a tool or a game returns, as text in which a mark stands for each image."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from PIL import Image

from cero.chat.parts import joined_texts
from cero.images.forms import is_image_part, picture_in, stored


def with_images(value: Any) -> str | None:
    """For a PIL image, an image part, or a list of those among texts. None if there is no image."""
    items = value if isinstance(value, list | tuple) else [value]
    if not any(map(_is_an_image, items)):
        return None
    return joined_texts([_text(item) for item in items])


def _is_an_image(item: Any) -> bool:
    """Other JSON may have that type too, as an entry in a list of files does."""
    if is_image_part(item):
        return picture_in(item) is not None and not {"image", "image_url", "source", "data"}.isdisjoint(item)
    return isinstance(item, Image.Image)


def _text(item: Any) -> str:
    if _is_an_image(item):
        return stored(item, [Path()]).mark
    return str(item["text"] if isinstance(item, Mapping) and item.get("type") == "text" else item)
