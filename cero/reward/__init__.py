"""Running and summing rewards: the maths grader in killable workers, and users' own functions."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cero.reward.grader import Grader
    from cero.reward.scores import Submission

__all__ = ["Grader", "Submission"]


def __getattr__(name: str) -> Any:
    """On first use, since a worker needs neither and would take twice as long to start."""
    if name not in __all__:
        raise AttributeError(f"module 'cero.reward' has no attribute {name!r}")
    return getattr(importlib.import_module("cero.reward.grader"), name)
