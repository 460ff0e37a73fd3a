"""A fingerprint of what code does, by which a resumed run sees that a reward, a tool or a game has changed."""

import dis
import hashlib
import inspect
import re
import sys
import sysconfig
from collections.abc import Iterator
from functools import cached_property, partial
from types import CellType, CodeType, FunctionType
from typing import Any

CONSTANTS = (str, bytes, int, float, type(None), re.Pattern)
INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


def code_print(function: Any, *, far: bool = False) -> str:
    """Of its code, and of the constants and the functions of its own module that it names.

    `far` adds classes, and what it names from the user's other modules. Comments, docstrings and line numbers are
    left out, and so is all that may change while it runs.
    """
    return hashlib.sha256(repr(list(_Reader(far).parts(function))).encode()).hexdigest()[:16]


def mentions(function: Any, text: str) -> bool:
    """Whether its code, or code of the user's that it names, has this string or name."""
    return repr(text) in repr(list(_Reader(far=True).parts(function)))


class _Reader:
    def __init__(self, far: bool) -> None:
        self._far, self._seen = far, set[int]()

    def parts(self, value: Any) -> Iterator[object]:
        if isinstance(value, CONSTANTS):
            yield getattr(value, "pattern", value)
        elif isinstance(value, tuple):
            yield [list(self.parts(item)) for item in value]
        elif isinstance(value, frozenset):
            yield sorted(repr(list(self.parts(item))) for item in value)
        elif isinstance(value, partial):
            yield from self.parts((value.func, value.args, tuple(sorted(value.keywords.items()))))
        elif isinstance(value, CodeType):
            for step in dis.get_instructions(value):
                yield step.opname, *self.parts(step.argval)
        elif isinstance(value, FunctionType) and self._is_new(value):
            defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
            yield from self.parts((value.__code__, defaults, tuple(self._named_by(value))))
        elif inspect.ismethod(value):
            yield from self.parts(value.__func__)
        elif self._far and isinstance(value, type):
            yield from self.parts(tuple(_members(value))) if self._is_new(value) else ()
        elif isinstance(call := vars(type(value)).get("__call__"), FunctionType):
            yield from self.parts(call)
        elif self._far and (inner := _unwrapped(value)) is not value:
            yield from self.parts(inner)

    def _is_new(self, value: Any) -> bool:
        is_new = id(value) not in self._seen
        self._seen.add(id(value))
        return is_new

    def _named_by(self, function: FunctionType) -> Iterator[Any]:
        steps = list(_steps(function.__code__))
        written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            if name not in written and cell != CellType():  # an empty cell is assigned later
                yield cell.cell_contents
        for name in dict.fromkeys(step.argval for step in steps if step.opname == "LOAD_GLOBAL"):
            value = function.__globals__.get(name)
            is_imported = callable(value) and getattr(value, "__module__", None) != function.__module__
            if name not in written and (not is_imported or (self._far and _is_the_users(value))):
                yield value


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    """Its methods and constants, with those of the user's base classes."""
    owners = [each for each in kind.__mro__ if each.__module__ == kind.__module__ or _is_the_users(each)]
    members = [(name, _unwrapped(value)) for owner in owners for name, value in vars(owner).items()]
    methods = [value for _, value in members if isinstance(value, FunctionType)]
    written = {
        step.argval for each in methods for step in _steps(each.__code__) if step.opname == "STORE_ATTR"
    }
    for name, value in members:
        if isinstance(value, FunctionType) or not (name in written or name.startswith("__")):
            yield name, value


def _unwrapped(value: Any) -> Any:
    """The function within a property, a static or class method, or a cache."""
    if isinstance(value, property | cached_property):
        return value.fget if isinstance(value, property) else value.func
    is_wrapper = isinstance(value, staticmethod | classmethod) or hasattr(type(value), "cache_info")
    return getattr(value, "__wrapped__", value) if is_wrapper else value


def _is_the_users(value: Any) -> bool:
    module = str(getattr(value, "__module__", ""))
    file = getattr(sys.modules.get(module), "__file__", None)
    return bool(file and not file.startswith(INSTALLED) and module.partition(".")[0] != "cero")


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield step
        if isinstance(step.argval, CodeType):
            yield from _steps(step.argval)
