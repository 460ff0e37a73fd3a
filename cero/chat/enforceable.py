"""A JSON schema, rewritten where xgrammar would silently read it otherwise than the standard does."""

import logging
from functools import cache
from typing import Any

from cero.chat.patterns import any_characters, as_written_in_json

HOLD_ONE = ("items", "additionalProperties")
HOLD_A_LIST = ("anyOf", "oneOf", "allOf", "prefixItems")
HOLD_BY_NAME = ("properties", "$defs", "definitions")
OF_THE_WHOLE = ("$defs", "definitions", "title", "description", "default")
NOT_ENFORCED = ("uniqueItems", "contains", "multipleOf", "not", "if", "dependentRequired", "dependentSchemas")
LENGTHS = ("minLength", "maxLength")


def enforceable(schema: Any) -> Any:
    """Raises UserError."""
    if not isinstance(schema, dict):
        return schema
    schema = _with_choices_whole(schema)
    for key in NOT_ENFORCED:
        if schema.get(key):
            _warn(f"`{key}`")
    own = dict(schema)
    for key, inner in schema.items():
        if key in HOLD_ONE:
            own[key] = enforceable(inner)
        elif key in HOLD_A_LIST and isinstance(inner, list):
            own[key] = list(map(enforceable, inner))
        elif key in HOLD_BY_NAME and isinstance(inner, dict):
            own[key] = {name: enforceable(each) for name, each in inner.items()}
    if isinstance(own.get("allOf"), list) and len(own["allOf"]) > 1:
        _warn("an `allOf` of several schemas")
    if isinstance(own.get("required"), list) and isinstance(own.get("properties", {}), dict):
        named = own.get("properties", {})
        own["properties"] = named | {name: {} for name in own["required"] if name not in named}
    own = _with_its_pattern(own)
    if own.pop("nullable", False) is True:
        return _of_the_whole(own) | {"anyOf": [_of_itself(own), {"type": "null"}]}
    return own


def _with_choices_whole(schema: dict[str, Any]) -> dict[str, Any]:
    """xgrammar drops whatever stands beside a choice, so each branch gets a copy."""
    key = next((key for key in ("anyOf", "oneOf") if isinstance(schema.get(key), list)), None)
    if key is None:
        return schema
    beside = {name: value for name, value in _of_itself(schema).items() if name != key}
    return _of_the_whole(schema) | {key: [_joined(beside, branch) for branch in schema[key]]}


def _joined(beside: dict[str, Any], branch: Any) -> Any:
    if not isinstance(branch, dict) or "$ref" in branch:
        return branch
    joined = beside | branch
    for key, kind in (("required", list), ("properties", dict)):
        ours, theirs = beside.get(key), branch.get(key)
        if isinstance(ours, kind) and isinstance(theirs, kind):
            joined[key] = [*ours, *theirs] if isinstance(ours, list) else {**beside[key], **branch[key]}
    return joined


def _with_its_pattern(schema: dict[str, Any]) -> dict[str, Any]:
    """xgrammar's own rule for a length bans escapes, and allows control characters."""
    least, most = (schema.get(key) if isinstance(schema.get(key), int) else None for key in LENGTHS)
    rest = {key: value for key, value in schema.items() if key not in LENGTHS}
    if isinstance(schema.get("pattern"), str):
        if least or most is not None:
            _warn("a length beside a `pattern`")
        return rest | {"pattern": as_written_in_json(schema["pattern"])}
    if (least or most is not None) and "format" not in schema:
        return rest | {"pattern": any_characters(least or 0, most)}
    return rest


def _of_the_whole(schema: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in schema.items() if key in OF_THE_WHOLE}


def _of_itself(schema: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in schema.items() if key not in OF_THE_WHOLE}


@cache
def _warn(what: str) -> None:
    logging.getLogger("cero").warning(
        f"A schema has {what}, which sampling does not enforce. A reply may break it."
    )
