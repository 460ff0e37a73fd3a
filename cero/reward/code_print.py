"""A fingerprint of what a function does, by which a resumed run sees that its reward has changed."""

import dis
import hashlib
import inspect
import re
from collections.abc import Iterator
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

CONSTANTS = (str, bytes, int, float, type(None), re.Pattern)


def code_print(function: Any) -> str:
    """Of its code, and of the constants and the functions of its own module that it names.

    Comments, docstrings and line numbers are left out, and so is all that may change while it runs.
    """
    return hashlib.sha256(repr(list(_parts(function, set()))).encode()).hexdigest()[:16]


def _parts(value: Any, seen: set[int]) -> Iterator[object]:
    if isinstance(value, CONSTANTS):
        yield getattr(value, "pattern", value)
    elif isinstance(value, tuple):
        yield [list(_parts(item, seen)) for item in value]
    elif isinstance(value, frozenset):
        yield sorted(repr(list(_parts(item, seen))) for item in value)
    elif isinstance(value, partial):
        yield from _parts((value.func, value.args, tuple(sorted(value.keywords.items()))), seen)
    elif isinstance(value, CodeType):
        for step in dis.get_instructions(value):
            yield step.opname, *_parts(step.argval, seen)
    elif isinstance(value, FunctionType) and id(value) not in seen:
        seen.add(id(value))
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        yield from _parts((value.__code__, defaults, tuple(_named_by(value))), seen)
    elif inspect.ismethod(value):
        yield from _parts(value.__func__, seen)
    elif isinstance(call := vars(type(value)).get("__call__"), FunctionType):
        yield from _parts(call, seen)


def _named_by(function: FunctionType) -> Iterator[Any]:
    steps = list(_steps(function.__code__))
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in written and cell != CellType():  # an empty cell is assigned later
            yield cell.cell_contents
    for name in dict.fromkeys(step.argval for step in steps if step.opname == "LOAD_GLOBAL"):
        value = function.__globals__.get(name)
        is_a_librarys = callable(value) and getattr(value, "__module__", None) != function.__module__
        if name not in written and not is_a_librarys:
            yield value


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield step
        if isinstance(step.argval, CodeType):
            yield from _steps(step.argval)
