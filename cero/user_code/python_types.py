"""JSON has no tuples or sets, and only text for keys. A row notes where it had those, and gets them back."""

import json
from collections.abc import Mapping
from typing import Any

TYPES = "__python_types__"  # the column for that note. Only a row that needs it has it
CONTAINERS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset, "list": list}


def with_types_noted(row: Mapping[str, Any]) -> dict[str, Any]:
    shapes = {name: shape for name, value in row.items() if (shape := _shape(value))}
    return dict(row) | ({TYPES: json.dumps(shapes)} if shapes else {})


def with_types_restored(row: Mapping[str, Any]) -> dict[str, Any]:
    shapes = json.loads(row.get(TYPES) or "{}")
    return {name: _restored(value, shapes.get(name)) for name, value in row.items() if name != TYPES}


def in_order(items: Any) -> list[Any]:
    """A set's own order differs from process to process."""
    return sorted(items, key=repr) if isinstance(items, set | frozenset) else list(items)


def _shape(value: Any) -> list[Any] | None:
    """The container's kind, or a dict's keys, and then its items' shapes. None if JSON keeps all of it."""
    if isinstance(value, Mapping):
        inner = [_shape(item) for item in value.values()]
        return [list(value), inner] if any(inner) or not all(isinstance(key, str) for key in value) else None
    kind = next((name for name, container in CONTAINERS.items() if isinstance(value, container)), None)
    inner = [_shape(item) for item in in_order(value)] if kind else []
    return [kind, inner if any(inner) else []] if any(inner) or kind not in (None, "list") else None


def _restored(value: Any, shape: list[Any] | None) -> Any:
    if shape is None:
        return value
    kind, inner = shape
    items = value.values() if isinstance(value, dict) else value
    items = map(_restored, items, inner) if inner else items
    return dict(zip(kind, items, strict=True)) if isinstance(value, dict) else CONTAINERS[kind](items)
