"""A run's images, each stored once under its name. Every rank reads them from there."""

import base64
import hashlib
import io
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from PIL import Image

from cero.errors import TrainingError, UserError
from cero.images.decoding import ImageError, as_png, decoded, reduced_size, resized, upright_and_opaque
from cero.images.names import DIGITS, MARK, ImageName

REMEMBERED = 4096  # an agent sends its earlier images again with every call


class ImageStore:
    def __init__(
        self,
        folder: Path,
        most_pixels: int,
        earlier: Sequence[Path] = (),
        refusal: str = "",
        *,
        blank: bool = False,
    ) -> None:
        """It also finds the images of `earlier` stores, which it leaves alone. With a `refusal`, it takes none.

        A `blank` one is for checking data. It names each image, and writes an empty one of that size.
        """
        self._folders = [each.absolute() for each in (folder, *earlier)]
        self._most_pixels, self.refusal, self._blank = most_pixels, refusal, blank
        self._names_of_files: dict[bytes, ImageName] = {}
        self.was_used = False

    def add(self, picture: bytes | Image.Image) -> ImageName:
        """Its file holds just what the model gets, so that rewards and agents see the same. Raises ImageError."""
        if self.refusal:
            raise ImageError(self.refusal)
        self.was_used = True
        if isinstance(picture, Image.Image):
            return self._stored(picture, None)
        key = hashlib.sha256(picture).digest()
        name = self._names_of_files.get(key) or self._stored(decoded(picture), picture)
        if len(self._names_of_files) >= REMEMBERED:
            self._names_of_files.clear()
        self._names_of_files[key] = name
        return name

    def adopt(self, name: ImageName, folders: Sequence[Path]) -> ImageName:
        """For one that is here already, or in the store of one of these folders. Raises ImageError."""
        if self.refusal:
            raise ImageError(self.refusal)
        self.was_used = True
        others = ImageStore(self._folders[0], self._most_pixels, [*self._folders[1:], *folders])
        if name not in others:
            raise ImageError(f"{name.mark} is an image of another run. Give the image itself")
        if name.width * name.height > self._most_pixels:
            return self.add(others.read(name))
        if name not in self:
            self._write(name, others.read(name))
        return name

    def __contains__(self, name: ImageName) -> bool:
        return not self.refusal and self.path(name).is_file()

    def split(self, text: str) -> list[str | ImageName]:
        """Its texts and its images. What only looks like a mark stays text."""
        pieces: list[str | ImageName] = []
        done = 0
        for found in MARK.finditer(text):
            name = ImageName.from_mark(found[0])
            if name in self:
                pieces += [text[done : found.start()], name]
                done = found.end()
        return [piece for piece in (*pieces, text[done:]) if piece]

    def path(self, name: ImageName) -> Path:
        """Where it is, or would be written."""
        paths = [
            each / name.digest[:2] / f"{name.digest}-{name.width}x{name.height}" for each in self._folders
        ]
        return next(filter(Path.is_file, paths), paths[0])

    def read(self, name: ImageName) -> bytes:
        try:
            return self.path(name).read_bytes()
        except OSError as error:
            raise TrainingError(
                f"cannot read the image {self.path(name)}: {error.strerror}. Restore it, and see that every node "
                "has the run's folder."
            ) from error

    def data_url(self, name: ImageName) -> str:
        content = self.read(name)
        kind = Image.open(io.BytesIO(content)).get_format_mimetype()
        return f"data:{kind};base64,{base64.b64encode(content).decode()}"

    def pixels(self, name: ImageName) -> Image.Image:
        try:
            return decoded(self.read(name)).convert("RGB")
        except ImageError as error:
            raise TrainingError(f"{self.path(name)} has changed since it was stored. Restore it.") from error

    def _stored(self, original: Image.Image, file: bytes | None) -> ImageName:
        image = upright_and_opaque(original)
        image = resized(image, reduced_size(image.size, self._most_pixels))
        name = ImageName(*image.size, hashlib.sha256(image.tobytes()).hexdigest()[:DIGITS])
        if name not in self:
            # A photo would grow many times as a PNG, so a file that needs no change is kept.
            self._write(name, file if file and _is_as_given(image, original) else as_png(image))
        return name

    def _write(self, name: ImageName, content: bytes) -> None:
        path = self.path(name)
        partial = path.with_suffix(f".{uuid.uuid4().hex}")  # another rank may be writing the same image
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(as_png(Image.new("1", (name.width, name.height))) if self._blank else content)
            partial.replace(path)
        except OSError as error:
            raise UserError(
                f"cannot write in {path.parent}: {error.strerror}. Set another output_dir."
            ) from error


def _is_as_given(image: Image.Image, original: Image.Image) -> bool:
    is_plain = original.format in ("JPEG", "WEBP", "PNG") and original.mode in ("RGB", "L")
    return is_plain and original.size == image.size and original.convert("RGB").tobytes() == image.tobytes()


# One for the process, since rows, tools and the endpoint's thread all add to it.
_in_use = [ImageStore(Path(), 1, refusal="there is an image, but no model that could see it. Leave it out")]


def images() -> ImageStore:
    return _in_use[-1]


@contextmanager
def using(store: ImageStore) -> Iterator[ImageStore]:
    _in_use.append(store)
    try:
        yield store
    finally:
        _in_use.remove(store)
