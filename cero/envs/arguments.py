"""A tool's parameters: how types beyond JSON's are described, and how a call's values become them."""

import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, Literal, get_args, get_origin, get_type_hints

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from cero.chat.json_schema import inlined
from cero.errors import UserError

AS_IN_JSON = (str, int, float, bool, type(None), Any, object, list, tuple, dict)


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


def declaration_of(function: Any) -> str:
    """What its author wrote of a tool. However it is described to the model, this stays until the tool changes."""
    shapes = {name: _json_schema(hint) for name, hint in _hints(function).items()}
    return json.dumps(
        [function.__name__, str(inspect.signature(function)), function.__doc__, shapes], default=str
    )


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
