"""Where a job keeps its images, and whether its model is to see any."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from cero.config import Config
from cero.errors import UserError
from cero.images.store import ImageStore, using
from cero.models.source import ModelSource
from cero.models.vision.families import FAMILIES
from cero.runs.folder import IMAGES


def open_images(
    config: Config, source: ModelSource | None, folder: Path, stand_in_for: Sequence[Path] | None = None
) -> AbstractContextManager[ImageStore]:
    """In `folder`, as in a run's. A dry run's stands in for the stores of other folders."""
    limit = config.data.max_image_pixels
    for name, own in config.by_task().items():
        if own.data.max_image_pixels != limit:
            raise UserError(
                f"all tasks share data.max_image_pixels. Move that of tasks.{name} to the top level."
            )
    earlier = [each / IMAGES for each in stand_in_for or ()]
    refusal = _why_blind(config, source) if source and not source.vision else ""
    return using(ImageStore(folder / IMAGES, limit, earlier, refusal, blank=stand_in_for is not None))


def _why_blind(config: Config, source: ModelSource) -> str:
    kind = source.wrapper or source.config.model_type
    if kind not in FAMILIES:
        return (
            f"there is an image, and images are offered only for {', '.join(FAMILIES)} models, not for {kind}"
        )
    if config.model.images is False:
        return "there is an image, but this run has model.images=false. Start a new run without that"
    return f"there is an image, but {source.path} has no image processor. Copy its preprocessor_config.json there"
