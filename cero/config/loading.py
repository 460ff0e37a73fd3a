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
from cero.config.section import merged, with_sections_as_dicts
from cero.config.tasks import TASK_KEY
from cero.config.text_files import read_text
from cero.config.yaml_text import parse_yaml
from cero.credentials.masks import masked
from cero.errors import UserError

CONFIG_LIMIT_BYTES = 2**20
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
SHIPPED_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def load_config(name: str | Path, overrides: Sequence[str] = ()) -> Config:
    """Reads a file, or a shipped config by its bare name, and applies `KEY=VALUE` overrides."""
    return build_config(given_values(name), overrides)


def given_values(config: str | Path | Config | Mapping[str, Any]) -> dict[str, Any]:
    """The keys that a file, an object or a dict sets, with no default filled in."""
    if isinstance(config, str | Path):
        return _read(_find(str(config), Path()), ())
    if isinstance(config, Config):
        return config.given()
    return _extended(with_sections_as_dicts(config), Path(), ())


def build_config(values: dict[str, Any], overrides: Sequence[str] = ()) -> Config:
    changes = list(map(_parse_override, overrides))
    for change in changes:
        values = merged(values, change)
    try:
        return _with_effect(Config.model_validate(values), changes)
    except ValidationError as error:
        details = error.errors()
    try:  # again, for messages that quote no secret
        Config.model_validate(masked(values))
    except ValidationError as error:
        details = error.errors()
    raise UserError("\n".join(map(_explain, details)))


def with_values(config: Config, changes: dict[str, Any]) -> Config:
    return build_config(merged(config.given(), changes))


def as_overrides(values: Mapping[str, Any] | Sequence[str], prefix: str = "") -> list[str]:
    """`KEY=VALUE` texts that mean what these Python values do. Keys may be dotted, or nested."""
    if not isinstance(values, Mapping):
        return [values] if isinstance(values, str) else list(values)
    overrides = []
    for name, value in values.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and (key == "tasks" or not _field(key)):
            overrides += as_overrides(value, f"{key}.")
        elif isinstance(value, str | os.PathLike) and _takes_text(_field(key), os.fspath(value)):
            overrides.append(f"{key}={os.fspath(value)}")
        else:
            overrides.append(f"{key}={json.dumps(value, ensure_ascii=False, default=_plain)}")
    return overrides


def _plain(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        return sorted(value)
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
    return _extended(values, path.parent, (*children, path))


def _extended(values: dict[str, Any], folder: Path, files: tuple[Path, ...]) -> dict[str, Any]:
    """`files` are those that have been read so far, of which the last holds these values."""
    parent = values.pop("extends", None)
    if parent is None:
        return values
    return merged(_read(_find(str(parent), folder, *files[-1:]), files), values)


def _field(key: str) -> FieldInfo | None:
    """A task's key is read as the top level's of that name is."""
    return dict(config_keys()).get(key[len(_task_of(key)) :])


def _task_of(key: str) -> str:
    return found[0] if (found := TASK_KEY.match(key)) else ""


def _with_effect(config: Config, changes: Sequence[dict[str, Any]]) -> Config:
    """A file's top level may be left over from a config that it extends. An override was meant to do something."""
    for key in config.unused_by_tasks:
        section, name = key.split(".")
        is_given = any(
            isinstance(change.get(section), dict) and change[section].get(name) for change in changes
        )
        if is_given and getattr(getattr(config, section), name):  # a dict of factories has become tasks
            raise UserError(
                f"{key} is each task's own, so it does nothing beside `tasks`. Give it to a task, as in "
                f"tasks.{next(iter(config.tasks))}.{key}, or in Python inside `tasks`."
            )
    return config


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, text = override.partition("=")
    if not equals or not key:
        raise UserError(f"{override!r} is not an override. Write KEY=VALUE, as in optimizer.lr=1e-6.")
    field = _field(key)
    if key == "rollout.stop" and not re.fullmatch(r"\[.*\]|\".*\"", text):
        text = json.dumps(text, ensure_ascii=False)
    is_factories = key == "environment.factory" and text.startswith("{")
    value: Any = (
        text if _takes_text(field, text) and not is_factories else parse_yaml(text, f"the override {key}")
    )
    if field is not None and get_origin(field.annotation) is list and isinstance(value, str):
        value = [value] if key == "rollout.stop" else value.split(",")
    for part in reversed(key.split(".")):
        value = {part: value}
    return value


def _explain(detail: Any) -> str:
    key = ".".join(str(part) for part in detail["loc"])
    if detail["type"] == "extra_forbidden" and _task_of(key):
        return f"unknown config key {key!r}. {_suggest_for_a_task(key, detail['input'])}"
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
    if detail["type"] == "model_type" or (
        detail["type"] == "dict_type" and detail["loc"][0] == "tasks" and len(detail["loc"]) <= 3
    ):
        return f"{key} is a section, not a value. Set the keys under it, or remove it."
    return f"{key} is {detail['input']!r:.80}: {detail['msg'].lower()}."


def _foreign(key: str, value: Any) -> str | None:
    """For a key of another trainer's. verl's `optim.lr` has a counterpart, though TRL's `optim` has none."""
    if key in dict(config_keys()):
        return None
    if said := list(_answers(key, value)):
        return " ".join([*said, "docs/guides/migrating.md says where the meanings differ."])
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


def _suggest_for_a_task(key: str, value: Any) -> str:
    task = _task_of(key)
    own = key.removeprefix(task) + (f".{next(iter(value))}" if isinstance(value, dict) and value else "")
    known = ["weight", "column", "eval.sets"]
    known += [name for name, _ in config_keys() if name.startswith(("data.", "reward.", "environment."))]
    if _field(own):
        return _suggest(own, None) if own in known else f"All tasks share {own}. Set it at the top level."
    misplaced = [name for name in known if name.rpartition(".")[2] == own.rpartition(".")[2]]
    return f"Did you mean {task + difflib.get_close_matches(own, misplaced or known, n=1, cutoff=0)[0]!r}?"
