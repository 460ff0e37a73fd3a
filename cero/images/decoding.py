"""From a file's bytes to the pixels that the model gets."""

import io
import math

import numpy as np
from PIL import Image, ImageOps

from cero.images.names import LONGEST_SIDE

MOST_BYTES, MOST_PIXELS = 16 << 20, 64_000_000
MOST_STRETCHED = 200  # Qwen's processors refuse more
FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF")  # some of Pillow's others would start a program
TOO_MANY_BYTES = f"an image is over the limit of {MOST_BYTES >> 20} MiB. Save it smaller"


class ImageError(ValueError):
    """The message gives the cause and the fix."""


def decoded(data: bytes) -> Image.Image:
    if len(data) > MOST_BYTES:
        raise ImageError(TOO_MANY_BYTES)
    try:
        image = Image.open(io.BytesIO(data), formats=FORMATS)
        _require_a_still_within_limits(image)  # from its header, before anything is unpacked
        image.load()
    except Image.DecompressionBombError as error:
        raise ImageError(f"an image is over the limit of {MOST_PIXELS:,} pixels. Reduce it") from error
    except Image.UnidentifiedImageError as error:
        raise ImageError(f"an image is none of {', '.join(FORMATS)}. Save it as one of those") from error
    except ImageError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise ImageError(f"an image is damaged ({error}). Save it again") from error
    return image


def upright_and_opaque(image: Image.Image) -> Image.Image:
    """In RGB. What is transparent becomes white, since the colour under it is often black, as the drawing is."""
    _require_a_still_within_limits(image)
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I;16"):  # a plain conversion would clip nearly all of it to white
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.mode in ("I", "F"):
        raise ImageError(
            f"an image has 32-bit values (mode {image.mode}) of no known range. Save it with 8 bits"
        )
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def reduced_size(size: tuple[int, int], most_pixels: int) -> tuple[int, int]:
    width, height = size
    scale = min(1.0, math.sqrt(most_pixels / (width * height)), LONGEST_SIDE / max(size))
    # Rounded so that the image is no more stretched than it was.
    long, short = math.floor(max(size) * scale), max(1, math.floor(min(size) * scale))
    long = min(long, short * MOST_STRETCHED)
    return (long, short) if width > height else (short, long)


def resized(image: Image.Image, size: tuple[int, int]) -> Image.Image:
    return image.resize(size, Image.Resampling.BICUBIC)


def as_png(image: Image.Image) -> bytes:
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=1)
    return file.getvalue()


def _require_a_still_within_limits(image: Image.Image) -> None:
    width, height = image.size
    if width * height > MOST_PIXELS:
        raise ImageError(
            f"an image of {width:,} × {height:,} is over the limit of {MOST_PIXELS:,} pixels. Reduce it"
        )
    if not 0 < max(width, height) <= MOST_STRETCHED * min(width, height):
        raise ImageError(
            f"an image of {width:,} × {height:,} is empty, or over {MOST_STRETCHED} times as long as wide. Pad it"
        )
    # A phone's photo may have a depth map as its second frame.
    if getattr(image, "is_animated", False) and image.format != "MPO":
        raise ImageError("an image has several frames. Give each as an image of its own")
