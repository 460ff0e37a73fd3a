"""A tool's parameters: how types beyond JSON's are described, and how a call's values become them."""

import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, Literal, get_args, get_origin, get_type_hints
from urllib.parse import unquote

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from cero.errors import UserError

AS_IN_JSON = (str, int, float, bool, type(None), Any, object, list, tuple, dict)
JSON_KINDS: dict[type, str] = {
    str: "string",
    int: "integer",
    float: "number",
    bool: "boolean",
    type(None): "null",
    list: "array",
    dict: "object",
}
DEEPEST_REFERENCE = 8  # which ends one that leads back to itself


def with_own_types(function: Any, schema: dict[str, Any]) -> dict[str, Any]:
    """transformers describes an Enum, a Path or a model as any object, which no valid value then is."""
    properties = dict(schema["parameters"]["properties"])
    for name, hint in _hints(function).items():
        if all(map(_is_plain, _leaves(hint))):
            continue
        if (whole := _json_schema(hint)) is None:
            raise UserError(
                f"the model cannot write a {hint!r} for {name!r} of the tool {schema['name']!r}. Take text, numbers, "
                "lists, dicts, an Enum, a Path, a dataclass or a pydantic model."
            )
        own = inlined(whole)
        if len(kinds := [kind for kind in own.get("anyOf", ()) if kind != {"type": "null"}]) == 1:
            own = kinds[0]  # `nullable` says the rest
        kept = ("nullable", "enum", "description")
        properties[name] = own | {key: value for key, value in properties[name].items() if key in kept}
    return schema | {"parameters": schema["parameters"] | {"properties": properties}}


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
        target: Any = whole
        for step in unquote(pointer).split("/")[1:]:
            inside = {str(n): each for n, each in enumerate(target)} if isinstance(target, list) else target
            target = (
                inside.get(step.replace("~1", "/").replace("~0", "~"))
                if isinstance(inside, Mapping)
                else None
            )
        own = (dict(target) if isinstance(target, Mapping) else {}) | own
    return own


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


def with_null_allowed(shape: Any) -> Any:
    """`nullable` is how transformers marks an Optional. JSON Schema does not know it."""
    if isinstance(shape, list):
        return list(map(with_null_allowed, shape))
    if not isinstance(shape, dict):
        return shape
    inner = {key: with_null_allowed(value) for key, value in shape.items()}
    return {"if": {"type": "null"}, "else": inner} if shape.get("nullable") is True else inner


def converted(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Raises ValueError for a value that its type refuses."""
    adapters = _adapters(getattr(function, "__func__", function))
    values = dict(arguments)
    for name in filter(adapters.__contains__, arguments):
        try:
            values[name] = adapters[name].validate_json(json.dumps(values[name]))
        except ValidationError as error:
            fault = error.errors()[0]
            raise ValueError(f"{'.'.join(map(str, [name, *fault['loc']]))}: {fault['msg']}") from None
    return values


@lru_cache(256)
def _adapters(function: Callable[..., Any]) -> dict[str, TypeAdapter[Any]]:
    """For whole numbers too, which JSON may write as 2.0. Other values reach the tool as they were written."""
    return {
        name: TypeAdapter(hint)
        for name, hint in _hints(function).items()
        if not all(map(_is_plain, leaves := list(_leaves(hint))))
        or (int in leaves and not any(map(_is_typed_dict, leaves)))
    }


def _hints(function: Any) -> dict[str, Any]:
    """Without those that no model can write and none has to, such as a connection with a default."""
    parameters = inspect.signature(function).parameters
    return {
        name: hint
        for name, hint in get_type_hints(function).items()
        if name in parameters
        and name != "self"
        and (parameters[name].default is inspect.Parameter.empty or _json_schema(hint) is not None)
    }


def _json_schema(hint: Any) -> dict[str, Any] | None:
    try:
        return TypeAdapter(hint).json_schema()
    except PydanticUserError:
        return None


def _leaves(hint: Any) -> Iterator[Any]:
    if get_origin(hint) is Literal:
        yield from map(type, get_args(hint))
    elif get_args(hint):
        yield from (leaf for inner in get_args(hint) for leaf in _leaves(inner))
    else:
        yield get_origin(hint) or hint


def _is_typed_dict(kind: Any) -> bool:
    """Of `typing` or of `typing_extensions`."""
    return isinstance(kind, type) and issubclass(kind, dict) and hasattr(kind, "__total__")


def _is_plain(kind: Any) -> bool:
    return kind in AS_IN_JSON or _is_typed_dict(kind)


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
