"""What `cero.train` is handed as objects is saved under a name that its content decides.

So the run's config is whole, and a resume can check it.
"""

import copy
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock
from PIL import Image

from cero.config.loading import as_overrides
from cero.config.reward import FROM_PYTHON
from cero.errors import UserError
from cero.images.decoding import ImageError
from cero.images.store import ImageStore
from cero.packed import TOO_DEEP, is_too_deep
from cero.runs.folder import IMAGES, INPUTS
from cero.user_code.python_types import in_order, with_types_noted

Data = str | os.PathLike[str] | Iterable[Any]
KINDS = {
    "tools": "a function or {'mcp': [command, ...]}",
    "environment": "the class, not one of its objects",
    "agent": "a function that runs it, or {'command': [program, ...]}",
}


def name_of(function: Any) -> str:
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__).strip("<>")


def object_name(given: Any, task: str) -> str:
    """In the config. Two tasks' functions may have one name, as lambdas do."""
    return f"{FROM_PYTHON}{task}{':' * bool(task)}{name_of(given)}"


def named_environment(
    tools: Sequence[Any] | None, factory: Any, agent: Any = None, *, task: str = ""
) -> tuple[list[str], dict[str, Any]]:
    """The overrides that name them, and those that are objects by the names that they got."""
    objects: dict[str, Any] = {}

    def named(given: Any, argument: str, task: str = task) -> Any:
        if given and isinstance(given, Mapping) and argument == "environment":  # TRL's dict of factories
            return {name: named(each, argument, name) for name, each in given.items()}
        if isinstance(given, str) or (isinstance(given, Mapping) and argument != "environment"):
            return given
        if not callable(given):
            raise UserError(f"{argument} has {given!r:.60}. Give {KINDS[argument]}.")
        path = object_name(given, task)
        objects[path := path + f"_{len(objects) + 1}" * (path in objects)] = given
        return path

    if tools is not None and not isinstance(tools, list | tuple):
        raise UserError(f"tools is a {type(tools).__name__}. Give a list.")
    keys: dict[str, Any] = (
        {} if tools is None else {"environment.tools": [named(tool, "tools") for tool in tools]}
    )
    keys |= {} if agent is None else {"environment.agent": named(agent, "agent")}
    return as_overrides(
        keys | ({} if factory is None else {"environment.factory": named(factory, "environment")})
    ), objects


def saved_rows(data: Data, folder: Path, most_pixels: int) -> str | list[str]:
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    if isinstance(data, Mapping) or not isinstance(data, Iterable):
        raise UserError(f"data is a {type(data).__name__}. Give one split of it, a list of dicts or a path.")
    given = data.to_dict("records") if hasattr(data, "iloc") else data  # type: ignore[union-attr]
    store = ImageStore(folder / IMAGES, most_pixels)
    rows = [_with_marks_for_images(row, number, store) for number, row in enumerate(given, 1)]
    if rows and all(isinstance(row, str | os.PathLike) for row in rows):
        return [os.fspath(row) for row in rows]
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise UserError('data must have rows, each a dict such as {"prompt": "..."}.')
    lines = [json.dumps(with_types_noted(row), default=_plain) for row in rows]
    # Alone on its line, one row could pass for a JSON document that holds rows.
    content = ("\n".join(lines) if len(lines) > 1 else f"[{lines[0]}]").encode() + b"\n"
    path = folder / INPUTS / f"{hashlib.sha256(content).hexdigest()[:16]}.jsonl"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        (partial := path.with_suffix(f".{uuid.uuid4().hex}")).write_bytes(
            content
        )  # every rank writes its own
        partial.replace(path)
    except OSError as error:
        raise UserError(
            f"cannot write in {path.parent}: {error.strerror}. Set another output_dir."
        ) from error
    return str(path)


def _with_marks_for_images(row: Any, number: int, store: ImageStore) -> Any:
    """A row at a time, so that a data set's images are never all in memory."""

    def converted(value: Any) -> Any:
        if isinstance(value, Image.Image | bytes):
            return store.add(value).mark
        if isinstance(value, Mapping):
            return {name: converted(item) for name, item in value.items()}
        return type(value)(map(converted, value)) if type(value) in (list, tuple) else value

    if is_too_deep(row):
        raise UserError(f"data, row {number}, {TOO_DEEP}.")
    try:
        return converted(row)
    except ImageError as error:
        raise UserError(f"data, row {number}: {error}.") from error


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, set | frozenset):
        return in_order(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise UserError(
        f"data holds a {type(value).__name__}. Rows may hold text, numbers, images, None and containers of those."
    )


def saved_tokenizer(tokenizer: Any, folder: Path) -> str:
    if isinstance(tokenizer, str | os.PathLike):
        return os.fspath(tokenizer)
    if hasattr(tokenizer, "image_processor"):  # a processor, which TRL takes as `processing_class`
        content = [tokenizer.tokenizer.get_vocab(), tokenizer.chat_template, tokenizer.to_json_string()]
        return _saved_once(folder, "processor", content, tokenizer.save_pretrained)
    if not hasattr(tokenizer, "get_vocab"):
        raise UserError(
            f"tokenizer is a {type(tokenizer).__name__}. Give a transformers tokenizer or its folder."
        )
    content = [tokenizer.get_vocab(), tokenizer.chat_template, tokenizer.special_tokens_map]
    return _saved_once(folder, "tokenizer", content, tokenizer.save_pretrained)


def saved_model(model: Any, folder: Path) -> str:
    """For a peft model, the folder of its adapters, which name the saved base."""
    if isinstance(model, str | os.PathLike):
        return os.fspath(model)
    if not hasattr(model, "save_pretrained") or not hasattr(model, "state_dict"):
        raise UserError(
            f"model is a {type(model).__name__}. Give a transformers or peft model, or its folder."
        )
    from cero.models.adapter_folder import SETTINGS
    from cero.models.fingerprint import checksum
    from cero.models.saving import saving_generation_config

    base = model.get_base_model() if hasattr(model, "get_base_model") else model
    if getattr(base, "is_quantized", False):
        raise UserError("model is quantised and cannot be trained. Load its unquantised weights.")
    if base is model and hasattr(model, "peft_config"):
        raise UserError("model has adapters that peft's PeftModel does not hold. Give their folder instead.")
    weights = base.state_dict()
    plain = {
        name.replace(".base_layer.", "."): weight for name, weight in weights.items() if ".lora_" not in name
    }
    content = [base.config.to_json_string(), {name: checksum(weight) for name, weight in plain.items()}]

    def save_base(place: Path) -> None:
        with saving_generation_config(base, base.generation_config, place):
            base.save_pretrained(place, state_dict=copy.copy(plain))

    path = _saved_once(folder, "model", content, save_base)
    if base is model:
        return path

    def save_adapters(place: Path) -> None:
        model.save_pretrained(place, save_embedding_layers=False)
        settings = json.loads((place / SETTINGS).read_bytes())
        (place / SETTINGS).write_text(json.dumps(settings | {"base_model_name_or_path": path}))

    adapters = {name: checksum(weight) for name, weight in weights.items() if ".lora_" in name}
    return _saved_once(
        folder, "adapter", [content, adapters, model.active_peft_config.lora_alpha], save_adapters
    )


def _saved_once(folder: Path, kind: str, content: Any, save: Any) -> str:
    digest = hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:16]
    path = folder / INPUTS / f"{kind}-{digest}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):  # the first rank to come writes it
            if not path.is_dir():
                shutil.rmtree(partial := path.with_suffix(".partial"), ignore_errors=True)
                save(partial)
                partial.rename(path)
    except OSError as error:
        raise UserError(
            f"cannot write in {path.parent}: {error.strerror}. Set another output_dir."
        ) from error
    return str(path)
