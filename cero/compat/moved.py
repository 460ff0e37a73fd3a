"""The paths under which stored configs name the built-in tasks' rewards and games."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    f"cero.models.{task}": f"cero.builtin_tasks.{task}" for task in ("coins", "countdown", "guess", "maze")
}


def todays_names(value: Any) -> Any:
    """A saved config or a part of one, with each `module:name` of a moved module under its present path."""
    if isinstance(value, dict):
        return {key: todays_names(each) for key, each in value.items()}
    if isinstance(value, list):
        return [todays_names(each) for each in value]
    if not isinstance(value, str):
        return value
    module, colon, name = value.partition(":")
    return f"{MOVED[module]}:{name}" if colon and module in MOVED else value


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, _path: object = None, _target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
