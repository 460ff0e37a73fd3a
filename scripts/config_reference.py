"""Rewrites the tables of the config reference and the migration guide: python -m scripts.config_reference"""

import json
from itertools import groupby
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from cero.config.foreign_keys import EQUIVALENTS, NOT_IN_STAGES, STAGES, TRL_CONFIGS
from cero.config.loading import config_keys
from cero.config.not_offered import NOT_OFFERED

PAGE = Path(__file__).parents[1] / "docs/reference/config.md"
MIGRATING = PAGE.parents[1] / "guides/migrating.md"
MARK = "<!-- The rest is written by: python -m scripts.config_reference -->\n"


def tables() -> str:
    lines = []
    for section, keys in groupby(
        config_keys(), key=lambda pair: pair[0].partition(".")[0] * ("." in pair[0])
    ):
        lines += ["", f"## `{section}`" if section else "## Top level", ""]
        lines += ["| Key | Default | Meaning |", "| --- | --- | --- |"]
        lines += [f"| `{key}` | {_default(field)} | {_meaning(key, field)} |" for key, field in keys]
    return "\n".join(lines) + "\n"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "Required"
    value = field.get_default(call_default_factory=True)
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _meaning(key: str, field: FieldInfo) -> str:
    if not field.description:
        raise ValueError(f"{key} has no docstring in the schema")
    text = " ".join(field.description.split())
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    return text + (f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else "")


def foreign_table() -> str:
    def names(text: str) -> str:
        return ", ".join(f"`{name}`" for name in text.split())

    rows = [f"| {names(trl)} | {names(verl)} | `{own}` |" for own, trl, verl in EQUIVALENTS]
    lines = ["", "| TRL | verl | CERO |", "| --- | --- | --- |", *rows]
    for stage, title in TRL_CONFIGS.items():
        lines += ["", f"### TRL's `{title}`", "", "| TRL | CERO | Meaning here |", "| --- | --- | --- |"]
        lines += [f"| {names(trl)} | `{own}` | {note} |" for own, trl, note in STAGES[stage]]
        lines += [f"| {names(trl)} | Not offered | {instead} |" for trl, instead in NOT_IN_STAGES[stage]]
    lines += ["", "### Not offered", "", "| TRL | Instead |", "| --- | --- |"]
    lines += [f"| {names(trl)} | {instead} |" for trl, instead in NOT_OFFERED]
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    MIGRATING.write_text(MIGRATING.read_text().partition(MARK)[0] + MARK + foreign_table())
    PAGE.write_text(PAGE.read_text().partition(MARK)[0] + MARK + tables())
