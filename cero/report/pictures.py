"""A run's images in the page. Each is embedded once, small, and encoded anew."""

import base64
import io

from markupsafe import Markup, escape

from cero.errors import TrainingError
from cero.images.names import ImageName
from cero.images.store import ImageStore
from cero.runs.folder import IMAGES, RunFolder

SIDE = 256
MOST_BYTES = 16 << 20  # of all pictures in a page


class Pictures:
    def __init__(self, folders: list[RunFolder]) -> None:
        first, *others = (folder / IMAGES for folder in folders)
        self._store = ImageStore(first, 1, others)
        self._rules: dict[ImageName, str] = {}
        self._bytes = 0

    def shown(self, text: str) -> Markup:
        """The text, escaped, with a picture in the place of each mark."""
        pieces = self._store.split(text)
        return Markup().join(
            escape(piece) if isinstance(piece, str) else self._picture(piece) for piece in pieces
        )

    def style(self) -> Markup:
        """For the end of the page, once all pictures are known."""
        return Markup("\n".join(self._rules.values()))

    def _picture(self, name: ImageName) -> Markup:
        if name not in self._rules:
            if self._bytes > MOST_BYTES:
                return escape(name.mark)
            try:
                self._rules[name] = self._rule(name)
            except TrainingError as error:
                return escape(f"[{error}]")
            self._bytes += len(self._rules[name])
        return Markup('<span class="picture p{}" role="img" aria-label="{}"></span>').format(
            name.digest, name.mark
        )

    def _rule(self, name: ImageName) -> str:
        image, file = self._store.pixels(name), io.BytesIO()
        image.thumbnail((SIDE, SIDE))
        image.save(file, "JPEG", quality=80)
        url = f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"
        return (
            f".p{name.digest} {{ width: {image.width}px; height: {image.height}px; background: url({url}); }}"
        )
