"""Which JSON schemas a reply can be held to. Compiling cannot be interrupted, so its cost is judged beforehand."""

import json
import re
from collections.abc import Iterator
from typing import Any

from cero.chat.json_schema import example_of, outside_references
from cero.errors import UserError

MOST_CHARACTERS, MOST_PROPERTIES = 100_000, 1_000
MOST_COSTLY = 24  # each takes up to a few seconds
MOST_REPEATS = 1_000
COSTLY = ("minLength", "maxLength", "pattern", "minProperties", "maxProperties")
MOST_COUNTED_PROPERTIES = 16
REGEX_PART = re.compile(r"\\.|\[(?:\\.|[^\]])*\]|(?P<bracket>[()])|\{(?:\d*,)?(?P<count>\d{1,9}),?\}")


def require_compilable(schemas: list[dict[str, Any]]) -> None:
    """For all those of one request. Raises UserError."""
    if len(json.dumps(schemas)) > MOST_CHARACTERS:
        raise UserError(
            f"the schemas are over the limit of {MOST_CHARACTERS:,} characters. Send smaller ones"
        )
    parts = [part for schema in schemas for part in _parts(schema)]
    if sum(map(_property_count, parts)) > MOST_PROPERTIES:
        raise UserError(
            f"the schemas are over the limit of {MOST_PROPERTIES:,} properties. Send smaller ones"
        )
    if sum(any(isinstance(part.get(key), int | str) for key in COSTLY) for part in parts) > MOST_COSTLY:
        raise UserError(f"over {MOST_COSTLY} values have a `pattern` or a limit on their length. Remove some")
    for part in parts:
        _require_cheap(part)
    for schema in schemas:
        _require_an_end(schema)


def _parts(shape: Any) -> Iterator[dict[str, Any]]:
    if isinstance(shape, dict):
        yield shape
        shape = list(shape.values())
    if isinstance(shape, list):
        for inner in shape:
            yield from _parts(inner)


def _property_count(part: dict[str, Any]) -> int:
    return len(part["properties"]) if isinstance(part.get("properties"), dict) else 0


def _require_cheap(part: dict[str, Any]) -> None:
    if part.keys() & {"minProperties", "maxProperties"} and _property_count(part) > MOST_COUNTED_PROPERTIES:
        raise UserError(
            f"an object of over {MOST_COUNTED_PROPERTIES} properties has minProperties or maxProperties. Remove that"
        )
    if isinstance(part.get("pattern"), str) and _nested_repeats(part["pattern"]) > MOST_REPEATS:
        raise UserError(
            f"the pattern {part['pattern']!r:.60} repeats over {MOST_REPEATS:,} times. Use * or +"
        )


def _nested_repeats(pattern: str) -> float:
    """The most copies of any part, once counted repeats such as {1,9} are written out."""
    open_groups, latest, latest_end = [1.0], 1.0, -1
    for found in REGEX_PART.finditer(pattern):
        if found["bracket"] == "(":
            open_groups.append(1.0)
        elif found["bracket"] == ")" and len(open_groups) > 1:
            latest, latest_end = open_groups.pop(), found.end()
            open_groups[-1] = max(open_groups[-1], latest)
        elif found["count"]:
            inner = latest if found.start() == latest_end else 1.0
            open_groups[-1] = max(open_groups[-1], inner * int(found["count"]))
    return max(open_groups)


def _require_an_end(schema: dict[str, Any]) -> None:
    """Under a schema that only ever refers to itself, the model would have no token to choose, or never stop."""
    for reference in outside_references(schema):
        raise UserError(f"a schema refers to {reference!r:.100}, and no schema is fetched. Send it whole")
    references = {part["$ref"] for part in _parts(schema) if isinstance(part.get("$ref"), str)}
    for reference in sorted(references):
        try:
            example_of({"$ref": reference}, schema)
        except ValueError:
            raise UserError(
                f"no finite value fits {reference!r:.100}, since it must contain itself"
            ) from None
