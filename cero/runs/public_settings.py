"""A run's config as it may be published: without its credentials, folders or addresses."""

import os
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from cero.config import Config
from cero.credentials.masks import URL, masked, note_credentials_in_variables
from cero.credentials.scrubbing import scrubbed
from cero.data.sources import EVAL_ENTRY, FILE_SUFFIX, HUB_ID

LOCAL = "<local>/"
LEFT_OUT = ("output_dir", "checkpoint", "wandb", "tensorboard", "mlflow")  # they do not shape the weights
PLACES = ("model.path", "model.tokenizer", "lora.start_from", "teacher.path", "allocator.warm_start")
SOURCES = ("data.train", "sft.data", "eval.sets")  # each is `[name=]place[?options]`
FREE_TEXT = ("instruction", "system_prompt", "example", "chat_template_kwargs")  # under `data`
PATH_IN_TEXT = re.compile(r"(?<![\w<>/)\]}])(?:~[\w.-]*|\.\.?|/[\w.-]+)(?:/[\w.@+=-]+)+")


def public_settings(config: Config) -> dict[str, Any]:
    note_credentials_in_variables()
    settings = {name: part for name, part in config.model_dump(mode="json").items() if name not in LEFT_OUT}
    tasks = {name: _public_part(own) for name, own in settings.pop("tasks").items()}
    return ({"tasks": tasks} if tasks else {}) | _public_part(settings)


def _public_part(settings: dict[str, Any]) -> dict[str, Any]:
    """The top level, or a task."""
    free = {name: value for name, value in settings["data"].items() if name in FREE_TEXT}
    settings["data"] |= masked({"options": free})["options"]
    tools = settings["environment"].get("tools", [])
    tools[:] = [tool if isinstance(tool, str) else "<an MCP server>" for tool in tools]
    return _public("", settings)


def is_on_the_hub(place: str) -> bool:
    return bool(HUB_ID.fullmatch(place)) and not (FILE_SUFFIX.search(place) or os.path.lexists(place))


def _public(key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {
            _text(str(name)): _public(f"{key}.{name}".lstrip("."), inner) for name, inner in value.items()
        }
    if isinstance(value, list):
        return [_public(key, inner) for inner in value]
    if not isinstance(value, str):
        return value
    if key in SOURCES and (entry := EVAL_ENTRY.fullmatch(value)) and not URL.search(value):
        start, end = entry.span("location")
        return scrubbed(value[:start] + _place(entry["location"]) + value[end:])
    is_path = re.search(r"/\w", value) and os.path.lexists(os.path.expanduser(value))  # noqa: PTH111 - Path raises
    return _place(value) if key in (*PLACES, *SOURCES) or is_path else _text(value)


def _place(place: str) -> str:
    """Of a folder or file, only its own name is left."""
    if URL.search(place):
        return "<an address>"
    return scrubbed(place if "/" not in place or is_on_the_hub(place) else LOCAL + PurePath(place).name)


def _text(text: str) -> str:
    return PATH_IN_TEXT.sub(
        lambda path: LOCAL + PurePath(path[0]).name, URL.sub("<an address>", scrubbed(text))
    )
