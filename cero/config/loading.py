"""From a YAML file and KEY=VALUE overrides to a checked Config."""

import difflib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from cero.config.foreign_keys import counterpart, why_not_offered
from cero.config.schema import Config
from cero.config.yaml_text import parse_yaml
from cero.errors import UserError
from cero.runtime.secrets import masked
from cero.runtime.text_files import read_text

CONFIG_LIMIT_BYTES = 2**20
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
SHIPPED_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def load_config(name: str | Path, overrides: Sequence[str] = ()) -> Config:
    """Reads a file, or a shipped config by its bare name, and applies `KEY=VALUE` overrides."""
    return build_config(_read(_find(str(name), Path()), ()), overrides)


def build_config(values: dict[str, Any], overrides: Sequence[str] = ()) -> Config:
    for override in overrides:
        values = _merge(values, _parse_override(override))
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        details = error.errors()
    try:  # again, for messages that quote no secret
        Config.model_validate(masked(values))
    except ValidationError as error:
        details = error.errors()
    raise UserError("\n".join(map(_explain, details)))


def as_overrides(values: Mapping[str, Any] | Sequence[str], prefix: str = "") -> list[str]:
    """`KEY=VALUE` texts that mean what these Python values do. Keys may be dotted, or nested."""
    if not isinstance(values, Mapping):
        return [values] if isinstance(values, str) else list(values)
    overrides, keys = [], dict(config_keys())
    for name, value in values.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and key not in keys:
            overrides += as_overrides(value, f"{key}.")
        elif isinstance(value, str | os.PathLike) and _takes_text(keys.get(key), os.fspath(value)):
            overrides.append(f"{key}={os.fspath(value)}")
        else:
            overrides.append(f"{key}={json.dumps(value, ensure_ascii=False, default=_plain)}")
    return overrides


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _takes_text(field: FieldInfo | None, text: str) -> bool:
    """Text stays text: `Answer: #1` or `2024` is a fine instruction or folder name."""
    kind = field and field.annotation
    is_list = re.fullmatch(r"\[.*\]", text) is not None
    return (
        kind is str
        or (kind == str | None and text not in ("null", '"null"'))
        or (kind == str | list[str] and not is_list)
    )


def config_keys(section: type[BaseModel] = Config, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every dotted key of the schema, with its field."""
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from config_keys(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, field


def _find(name: str, beside: Path, child: Path | None = None) -> Path:
    for candidate in (
        beside / Path(name).expanduser(),
        SHIPPED_CONFIGS / name,
        SHIPPED_CONFIGS / f"{name}.yaml",
    ):
        # A user's tiny.yaml may extend the shipped one of that name.
        if candidate.is_file() and candidate.resolve() != child:
            return candidate.resolve()
    shipped = sorted(str(path.relative_to(SHIPPED_CONFIGS)) for path in SHIPPED_CONFIGS.rglob("*.yaml"))
    raise UserError(f"there is no config file {name!r}. Give a path, or one of: {', '.join(shipped)}.")


def _read(path: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    if path in children:
        raise UserError(f"{path} extends itself through {children[-1]}. Remove one `extends`.")
    values = parse_yaml(read_text(path, CONFIG_LIMIT_BYTES), str(path))
    if not isinstance(values, dict):
        raise UserError(
            f"{path} holds no `key: value` lines. Start from a shipped config, such as tiny.yaml."
        )
    parent = values.pop("extends", None)
    if parent is None:
        return values
    return _merge(_read(_find(str(parent), path.parent, path), (*children, path)), values)


def _merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both_sections = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merge(base[key], value) if both_sections else value
    return merged


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, text = override.partition("=")
    if not equals or not key:
        raise UserError(f"{override!r} is not an override. Write KEY=VALUE, as in optimizer.lr=1e-6.")
    field = dict(config_keys()).get(key)
    if key == "rollout.stop" and not re.fullmatch(r"\[.*\]|\".*\"", text):
        text = json.dumps(text, ensure_ascii=False)
    value: Any = text if _takes_text(field, text) else parse_yaml(text, f"the override {key}")
    if field is not None and get_origin(field.annotation) is list and isinstance(value, str):
        value = [value] if key == "rollout.stop" else value.split(",")
    for part in reversed(key.split(".")):
        value = {part: value}
    return value


def _explain(detail: Any) -> str:
    key = ".".join(str(part) for part in detail["loc"])
    if detail["type"] == "extra_forbidden":
        return (
            f"unknown config key {key!r}. {_foreign(key, detail['input']) or _suggest(key, detail['input'])}"
        )
    if detail["type"] == "missing":
        return (
            f"the config lacks {'model.path' if key == 'model' else key}. Set it in the file or as KEY=VALUE."
        )
    if detail["type"] == "value_error":
        return f"{key}: {detail['ctx']['error']}".removeprefix(": ")
    if detail["type"] == "model_type":
        return f"{key} is a section, not a value. Set the keys under it, or remove it."
    return f"{key} is {detail['input']!r:.80}: {detail['msg'].lower()}."


def _foreign(key: str, value: Any) -> str | None:
    """For a key of another trainer's. verl's `optim.lr` has a counterpart, though TRL's `optim` has none."""
    if key in dict(config_keys()):
        return None
    if said := list(_answers(key, value)):
        return " ".join([*said, "docs/migrating.md says where the meanings differ."])
    return None


def _answers(key: str, value: Any) -> Iterator[str]:
    if found := counterpart(key):
        yield found
        return
    inner = value.items() if isinstance(value, dict) else ()
    answers = [answer for name, each in inner for answer in _answers(f"{key}.{name}", each)]
    yield from answers or filter(None, [why_not_offered(key)])


def _suggest(key: str, value: Any) -> str:
    known = [name for name, _ in config_keys()]
    if key in known:
        return "In a file, write each part of the key on its own line, indented under the one before."
    if isinstance(value, dict) and value:
        key = f"{key}.{next(iter(value))}"
    misplaced = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    if "." not in key:  # a bare `lr` or `epochs` is the whole run's, and no single stage's
        misplaced = [name for name in misplaced if not name.startswith(("sft.", "teacher."))] or misplaced
    return f"Did you mean {difflib.get_close_matches(key, misplaced or known, n=1, cutoff=0)[0]!r}?"
