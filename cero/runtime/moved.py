"""Import paths of earlier releases. Each gives the very module that now holds its names."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "cero.allocation.comparison": "cero.simulation.comparison",
    "cero.allocation.display": "cero.simulation.display",
    "cero.allocation.pools": "cero.simulation.pools",
    "cero.allocation.simulation": "cero.simulation.runs",
    "cero.allocation.trace": "cero.simulation.trace",
    "cero.arithmetic": "cero.models.arithmetic",
    "cero.collector": "cero.collection.collector",
    "cero.console": "cero.runtime.console",
    "cero.distributed": "cero.runtime",
    "cero.evaluation.report": "cero.report",
    "cero.inputs": "cero.collection.inputs",
    "cero.plugins": "cero.runtime.plugins",
    "cero.problem_ids": "cero.records",
    "cero.run_folder": "cero.runtime.run_folder",
    "cero.sums": "cero.runtime.sums",
    "cero.text_files": "cero.runtime.text_files",
}


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, _path: object = None, _target: object = None) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if name == old or name.startswith(f"{old}."):
                return ModuleSpec(name, self, loader_state=new + name.removeprefix(old))  # type: ignore[arg-type]
        return None

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)
