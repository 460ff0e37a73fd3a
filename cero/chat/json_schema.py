"""Reading the JSON Schema of a tool's parameters or of a reply."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

JSON_KINDS: dict[type, str] = {
    str: "string",
    int: "integer",
    float: "number",
    bool: "boolean",
    type(None): "null",
    list: "array",
    dict: "object",
}
LONGEST_EXAMPLE = 32
DEEPEST_REFERENCE = 8  # which ends one that leads back to itself


def inlined(whole: dict[str, Any]) -> dict[str, Any]:
    """A chat template shows a parameter's own schema, and nothing that it refers to."""
    return _inlined({key: whole[key] for key in whole if key not in ("$defs", "definitions")}, whole, ())


def outside_references(shape: Any) -> Iterator[str]:
    """Each `$ref` that leads to another document."""
    if isinstance(shape, dict):
        for key in ("$ref", "$dynamicRef"):
            if isinstance(shape.get(key), str) and not shape[key].startswith("#"):
                yield shape[key]
        shape = list(shape.values())
    if isinstance(shape, list):
        for inner in shape:
            yield from outside_references(inner)


def followed(shape: Any, whole: Mapping[str, Any]) -> dict[str, Any]:
    """A schema together with what its `$ref` points to in the `whole`."""
    own = dict(shape) if isinstance(shape, Mapping) else {}
    for _ in range(DEEPEST_REFERENCE):
        if not str(pointer := own.pop("$ref", "")).startswith("#"):
            break
        own = _target(pointer, whole) | own
    return own


def _target(pointer: str, whole: Mapping[str, Any]) -> dict[str, Any]:
    target: Any = whole
    for step in unquote(pointer).split("/")[1:]:
        if isinstance(target, list):
            target = {str(place): each for place, each in enumerate(target)}
        target = (
            target.get(step.replace("~1", "/").replace("~0", "~")) if isinstance(target, Mapping) else None
        )
    return dict(target) if isinstance(target, Mapping) else {}


def properties_of(parameters: Mapping[str, Any]) -> dict[str, Any]:
    properties = followed(parameters, parameters).get("properties")
    return properties if isinstance(properties, dict) else {}


def kinds_of(shape: Any, whole: Mapping[str, Any], depth: int = DEEPEST_REFERENCE) -> list[str]:
    """The JSON types that a schema names, or that its listed values have."""
    own = followed(shape, whole) if depth else {}
    values = [own["const"]] if "const" in own else own.get("enum") or []
    stated = own.get("type") or [JSON_KINDS.get(type(value), "string") for value in values]
    choices = [choice for key in ("anyOf", "oneOf", "allOf") for choice in own.get(key) or ()]
    return [
        *([stated] if isinstance(stated, str) else stated),
        *(kind for choice in choices for kind in kinds_of(choice, whole, depth - 1)),
        *["null"] * bool(own.get("nullable")),
    ]


def example_of(shape: Any, whole: Mapping[str, Any]) -> Any:
    """A small value of the schema's types. Raises ValueError if every value would have to contain itself."""
    known: dict[str, Any] = {}

    def example(part: Any, inside: tuple[str, ...]) -> Any:
        own = part if isinstance(part, Mapping) else {}
        pointer = own.get("$ref")
        if isinstance(pointer, str):
            if pointer in inside:
                raise ValueError(pointer)
            if pointer not in known:
                known[pointer] = example(_target(pointer, whole), (*inside, pointer))
            return known[pointer]
        if "const" in own or own.get("enum"):
            return own["const"] if "const" in own else own["enum"][0]
        choices = own.get("anyOf") or own.get("oneOf") or own.get("allOf")
        for choice in choices or ():
            with suppress(ValueError):
                return example(choice, inside)
        if choices:
            raise ValueError(inside)
        kinds = kinds_of(own, whole) or ["object" if "properties" in own else "string"]
        if "null" in kinds:
            return None
        if kinds[0] == "object":
            properties = own.get("properties") or {}
            return {name: example(properties.get(name), inside) for name in own.get("required") or ()}
        if kinds[0] == "array":
            return (
                [example(own.get("items"), inside)] * _least(own, "minItems") if own.get("minItems") else []
            )
        return {"string": "a" * _least(own, "minLength"), "boolean": False}.get(kinds[0], _number_within(own))

    return example(shape, ())


def _least(shape: Mapping[str, Any], key: str) -> int:
    return min(shape[key], LONGEST_EXAMPLE) if isinstance(shape.get(key), int) else 0


def _number_within(shape: Mapping[str, Any]) -> float:
    bounds = {key: value for key, value in shape.items() if isinstance(value, int | float)}
    low = bounds.get("minimum", bounds.get("exclusiveMinimum", -math.inf) + 1)
    high = bounds.get("maximum", bounds.get("exclusiveMaximum", math.inf) - 1)
    return (low + high) / 2 if low > high else min(max(0, low), high)


def with_null_allowed(shape: Any) -> Any:
    """`nullable` is how transformers marks an Optional. JSON Schema does not know it."""
    if isinstance(shape, list):
        return list(map(with_null_allowed, shape))
    if not isinstance(shape, dict):
        return shape
    inner = {key: with_null_allowed(value) for key, value in shape.items()}
    return {"if": {"type": "null"}, "else": inner} if shape.get("nullable") is True else inner


def _inlined(shape: Any, whole: Mapping[str, Any], inside: tuple[str, ...]) -> Any:
    if isinstance(shape, list):
        return [_inlined(each, whole, inside) for each in shape]
    if not isinstance(shape, dict):
        return shape
    if isinstance(pointer := shape.get("$ref"), str):
        beside = {key: value for key, value in shape.items() if key != "$ref"}
        # Inside itself, a model is any object.
        shape = {"type": "object"} | beside if pointer in inside else followed(shape, whole)
        inside = (*inside, pointer)
    return {key: _inlined(value, whole, inside) for key, value in shape.items()}
