"""An image's name, as a mark in text and as ids among tokens.

With the name in both, whatever compares texts or tokens also tells images apart.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

DIGITS = 21
SIDE_BITS, ID_BITS = 14, 28
LONGEST_SIDE = (1 << SIDE_BITS) - 1
MARK = re.compile(rf"<image:\d{{1,5}}x\d{{1,5}}:[0-9a-f]{{{DIGITS}}}>", re.ASCII)
SLOT = "<image:>"  # an image part without a picture, which one of the row's images fills
# Each place of an image among tokens has a negative id. The first four spell its name, and the rest are FILLER.
NAME_IDS, FILLER = 4, -1
TokenIds = Sequence[int] | NDArray[np.integer]


class ImageName(NamedTuple):
    """Of the image as the model gets it: upright, opaque and reduced."""

    width: int
    height: int
    digest: str  # of its pixels

    @property
    def mark(self) -> str:
        return f"<image:{self.width}x{self.height}:{self.digest}>"

    @staticmethod
    def from_mark(mark: str) -> "ImageName":
        _, size, digest = mark.strip("<>").split(":")
        width, height = size.split("x")
        return ImageName(int(width), int(height), digest)

    def ids(self, count: int) -> list[int]:
        """For its `count` places."""
        pieces = [self.width << SIDE_BITS | self.height]
        pieces += [int(self.digest[start : start + 7], 16) for start in range(0, DIGITS, 7)]
        named = [FILLER - 1 - (place << ID_BITS | piece) for place, piece in enumerate(pieces)]
        return named + [FILLER] * (count - NAME_IDS)

    @staticmethod
    def from_ids(ids: TokenIds) -> "ImageName":
        size, *pieces = ((FILLER - 1 - int(each)) % (1 << ID_BITS) for each in ids[:NAME_IDS])
        width, height = divmod(size, 1 << SIDE_BITS)
        return ImageName(width, height, "".join(f"{piece:07x}" for piece in pieces))


class PlacedImage(NamedTuple):
    name: ImageName
    places: NDArray[np.int64]  # among the tokens. Those of an image in tiles have text between them


def images_among(token_ids: TokenIds) -> list[PlacedImage]:
    ids = np.asarray(token_ids, np.int64)
    places = np.flatnonzero(ids < 0)
    starts = np.flatnonzero((FILLER - 1 - ids[places]) >> ID_BITS == 0)
    spans = [places[start:end] for start, end in pairwise([*starts, len(places)])]
    return [PlacedImage(ImageName.from_ids(ids[span]), span) for span in spans]


def name_ids_before(token_id: int) -> int:
    """How many ids of the same name precede this one."""
    return (FILLER - 1 - token_id) >> ID_BITS if token_id < FILLER else 0


def without_marks(text: str) -> str:
    return MARK.sub("", text)


def stands_for_an_image(text: str) -> bool:
    return text == SLOT or MARK.fullmatch(text) is not None
