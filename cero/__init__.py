"""CERO: RL post-training that spends its rollouts where the model can still learn."""

from typing import TYPE_CHECKING, Any

from cero.errors import ToolUnavailableError

if TYPE_CHECKING:
    from cero.training.api import TrainResult, evaluate, train

__version__ = "0.1.0"
__all__ = ["ToolUnavailableError", "TrainResult", "evaluate", "train"]


def __getattr__(name: str) -> Any:
    """On first use, so that `import cero` stays instant."""
    if name not in __all__:
        raise AttributeError(f"module 'cero' has no attribute {name!r}")
    from cero.training import api

    return getattr(api, name)
