"""Calling a user's own reward function."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from cero.errors import UserError
from cero.runtime.plugins import import_object

ARGUMENTS = ("prompt", "response", "gold", "answer", "truncated")


def load_reward(path: str) -> Callable[..., float]:
    """The function at `path`, wrapped to take all of ARGUMENTS and to return a finite float."""
    function = import_object(path, "reward.function")
    if not callable(function) or inspect.iscoroutinefunction(function):
        raise UserError(f"reward.function: {path!r} is not a plain function. Name one made with `def`.")
    signature = inspect.signature(function)
    takes_all = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    wanted = [name for name in ARGUMENTS if takes_all or name in signature.parameters]
    try:
        signature.bind(**dict.fromkeys(wanted))
    except TypeError as error:
        raise UserError(
            f"reward.function: cannot call {path!r} ({error}). "
            f"Name its parameters from: {', '.join(ARGUMENTS)}."
        ) from error

    def reward(**arguments: Any) -> float:
        value = function(**{name: arguments[name] for name in wanted})
        if not hasattr(value, "__float__") or not math.isfinite(value):
            raise UserError(f"it returned {value!r:.80}. Return a finite number.")
        return float(value)

    return reward
