"""Which of a row's columns a `reset` method gets, and under which names."""

import difflib
import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

NEAR = 0.75  # two neighbours swapped in four letters


def spelled_as(name: str, columns: Collection[str]) -> str | None:
    """The column of this name, or else the one that differs only as `Max Steps` does from `max_steps`."""
    if name in columns:
        return name
    return next((column for column in columns if _folded(column) == _folded(name)), None)


def accepted(method: Callable[..., Any], columns: Mapping[str, Any]) -> dict[str, Any]:
    names, takes_all = _parameters(method)
    found = {name: columns[column] for name in names if (column := spelled_as(name, columns)) is not None}
    return {**columns, **found} if takes_all else found


def near_misses(method: Callable[..., Any], columns: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each parameter that no column fills, with a column that nothing takes and is spelled almost like it."""
    found = {name: spelled_as(name, columns) for name in ("seed", *_parameters(method)[0])}
    spare = {_folded(column): column for column in columns if column not in found.values()}
    del found["seed"]  # which is filled in any case
    for name in (name for name, column in found.items() if column is None):
        for close in difflib.get_close_matches(_folded(name), spare, 1, NEAR):
            yield name, spare[close]


def _parameters(method: Callable[..., Any]) -> tuple[list[str], bool]:
    parameters = inspect.signature(method).parameters.values()
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return names, any(each.kind is each.VAR_KEYWORD for each in parameters)


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()
