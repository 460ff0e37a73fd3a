"""Each episode's own `random` and `numpy.random`.

Games seed the global generators and then draw from them. Episodes run side by side, so each must have its own.
"""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, wraps
from types import ModuleType
from typing import Any

import numpy as np

SCIPY_BASES = (
    ("scipy.stats._distn_infrastructure", "rv_generic"),
    ("scipy.stats._multivariate", "multi_rv_generic"),
)
SCIPY_STATE = "_random_state"


class Generators:
    def __init__(self, seed: int) -> None:
        self._seed = seed
        self.were_seeded = False  # by the episode itself

    @cached_property
    def python(self) -> random.Random:
        return random.Random(self._seed)

    @cached_property
    def numpy(self) -> np.random.RandomState:
        return np.random.RandomState(self._seed % 2**32)


IN_USE: ContextVar[Generators | None] = ContextVar("generators", default=None)


@contextmanager
def generators_by_episode() -> Iterator[None]:
    """Meanwhile the global functions draw from `IN_USE`, if that is set. So do copies made by `from random import`."""
    stand_ins = {
        id(getattr(module, name)): _stand_in(getattr(module, name), kind, name)
        for module, kind, own in (
            (random, "python", random.Random),
            (np.random, "numpy", np.random.RandomState),
        )
        for name in module.__all__
        if hasattr(own, name)
    }
    # SciPy and others draw from the generator behind those functions.
    behind = np.random.mtrand._rand
    stand_ins[id(behind)] = _generator_in_use(behind, "numpy", np.random.RandomState)
    stand_ins[id(random._inst)] = _generator_in_use(random._inst, "python", random.Random)
    namespaces = [vars(module) for module in list(sys.modules.values()) if type(module) is ModuleType]
    found = [
        (space, name, value)
        for space in namespaces
        for name, value in list(space.items())
        if id(value) in stand_ins
    ]
    for space, name, value in found:
        space[name] = stand_ins[id(value)]
    try:
        with _distributions_redirected(behind, stand_ins[id(behind)]):
            yield
    finally:
        for space, name, value in found:
            space[name] = value


@contextmanager
def _distributions_redirected(original: Any, stand_in: Any) -> Iterator[None]:
    """Each of SciPy's distributions keeps the generator that was global when it was made."""

    def state(distribution: Any) -> Any:
        return stand_in if (own := vars(distribution)[SCIPY_STATE]) is original else own

    bases = [getattr(sys.modules[module], name) for module, name in SCIPY_BASES if module in sys.modules]
    bases = [base for base in bases if SCIPY_STATE not in vars(base)]  # another environment may be open
    for base in bases:
        setattr(
            base, SCIPY_STATE, property(state, lambda each, value: vars(each).update({SCIPY_STATE: value}))
        )
    try:
        yield
    finally:
        for base in bases:
            delattr(base, SCIPY_STATE)


def _generator_in_use(original: Any, kind: str, base: type) -> Any:
    def attribute(_: Any, name: str) -> Any:
        if (own := IN_USE.get()) and name == "seed":
            own.were_seeded = True
        return getattr(original if own is None else getattr(own, kind), name)

    own_class: Any = type(base.__name__, (base,), {})
    stand_in = own_class()
    own_class.__getattribute__ = attribute  # only now, or making it would seed the original
    return stand_in


def _stand_in(original: Callable[..., Any], kind: str, name: str) -> Any:
    @wraps(original)
    def draw(*arguments: Any, **named: Any) -> Any:
        if (own := IN_USE.get()) and name == "seed":
            own.were_seeded = True
        return (original if own is None else getattr(getattr(own, kind), name))(*arguments, **named)

    return staticmethod(draw)  # like the original, it takes no `self` where a class keeps it
