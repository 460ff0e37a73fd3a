"""What a tool or a game returns, as text in which a mark stands for each image."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image

from cero.chat.parts import joined_texts
from cero.images.forms import holds_a_picture, is_image_part, stored
from cero.images.store import images


def with_images(value: Any) -> str | None:
    """A list is read as the parts of a message. None if there is no image anywhere in it."""
    marks: list[str] = []

    def marked(item: Any) -> Any:
        if _is_an_image(item):
            marks.append(stored(Image.fromarray(item) if isinstance(item, np.ndarray) else item).mark)
            return marks[-1]
        if isinstance(item, Mapping):
            return {name: marked(inner) for name, inner in item.items()}
        return [marked(inner) for inner in item] if isinstance(item, list | tuple) else item

    items = marked(value if isinstance(value, list | tuple) else [value])
    return joined_texts([_text(item) for item in items]) if marks else None


def _is_an_image(item: Any) -> bool:
    """A record that only names a picture is text, as an entry in a list of search results is."""
    if isinstance(item, Image.Image):
        return True
    if images().refusal:
        return False
    if isinstance(item, np.ndarray):  # as Gymnasium's rgb_array
        return item.dtype == np.uint8 and item.ndim == 3 and item.shape[2] in (3, 4)
    return (is_image_part(item) or isinstance(item, bytes)) and holds_a_picture(item)


def _text(item: Any) -> str:
    return str(item["text"] if isinstance(item, Mapping) and item.get("type") == "text" else item)
