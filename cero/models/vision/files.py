"""A model's image processor, as its files describe it."""

import json
import shutil
from pathlib import Path
from typing import Any

import transformers
from PIL import Image
from transformers.utils import cached_file

from cero.config.learner import ModelConfig
from cero.errors import UserError
from cero.models.vision.families import ALSO_FOR_TEXT, FAMILIES, Family
from cero.models.vision.vision import Vision

OF_IMAGES, OF_ALL, OF_VIDEOS = (
    "preprocessor_config.json",
    "processor_config.json",
    "video_preprocessor_config.json",
)
TRIED_SIZE = (211, 67)
TEMPLATE = "chat_template.json"


def processor_folder(*places: str) -> str | None:
    """The first of these folders or hub ids that has an image processor."""
    return next((place for place in places if _file(place, OF_IMAGES) or _file(place, OF_ALL)), None)


def open_vision(config: ModelConfig, model_config: Any, tokenizer: Any, folder: str) -> Vision:
    family = FAMILIES[model_config.model_type]
    kind = getattr(transformers, family.image_processor)
    try:
        settings, _ = kind.get_image_processor_dict(folder)
    except OSError as error:
        raise UserError(f"cannot read the image processor of {folder}: {error}") from error
    known = {*settings, *kind().to_dict(), *kind.valid_kwargs.__annotations__}
    if unknown := sorted(config.image_processor.keys() - known):
        raise UserError(f"model.image_processor has {unknown[0]!r}. Choose from: {', '.join(sorted(known))}.")
    if "size" in config.image_processor:  # or Qwen's older keys would win over it
        settings = {key: value for key, value in settings.items() if key not in ("min_pixels", "max_pixels")}
    processor = kind.from_dict(settings | config.image_processor)
    if getattr(processor, "do_pan_and_scan", False):
        raise UserError(
            "Gemma's pan and scan is not offered. Set model.image_processor={do_pan_and_scan: false}."
        )
    # The tokenizer's own may be the text model's.
    prefers_the_processors = not (config.tokenizer or model_config.model_type in ALSO_FOR_TEXT)
    template = _file(folder, TEMPLATE)
    if template and (prefers_the_processors or not tokenizer.chat_template):
        tokenizer.chat_template = json.loads(template.read_bytes())["chat_template"]
    own = family(model_config, tokenizer, processor)
    _require_fitting(own)
    return Vision(own)


def _require_fitting(family: Family) -> None:
    fix = "Check model.image_processor"
    try:
        pixels = family.processor(images=[Image.new("RGB", TRIED_SIZE)], return_tensors="pt")
        fits = family.tokens_for(pixels) == family.placement(*TRIED_SIZE).tokens
    except (ValueError, TypeError, KeyError) as error:
        raise UserError(f"the image processor fails on a plain image ({error}). {fix}.") from error
    if not fits:
        raise UserError(
            f"the image processor makes images of a size that the vision tower does not take. {fix}."
        )


def save_processor(vision: Vision, origin: str, folder: Path) -> None:
    """With the run's own settings for images. The chat template is saved with the tokenizer."""
    vision.family.processor.save_pretrained(folder)
    if of_videos := _file(origin, OF_VIDEOS):
        shutil.copyfile(of_videos, folder / OF_VIDEOS)
    if of_all := _file(origin, OF_ALL):
        settings = json.loads(of_all.read_bytes())
        if "image_processor" in settings:
            settings["image_processor"] = json.loads((folder / OF_IMAGES).read_bytes())
        (folder / OF_ALL).write_text(json.dumps(settings, indent=2))


def _file(place: str, name: str) -> Path | None:
    path = cached_file(
        place,
        name,
        _raise_exceptions_for_missing_entries=False,
        _raise_exceptions_for_connection_errors=False,
    )
    return Path(path) if path else None
