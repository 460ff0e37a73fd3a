"""Import paths of earlier releases. A moved module is the very one that now holds its names."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "cero.allocation.comparison": "cero.simulation.comparison",
    "cero.allocation.display": "cero.simulation.display",
    "cero.allocation.pools": "cero.simulation.pools",
    "cero.allocation.simulation": "cero.simulation.runs",
    "cero.allocation.trace": "cero.simulation.trace",
    "cero.arithmetic": "cero.builtin_tasks.arithmetic",
    "cero.batch.format_1": "cero.compat.format_1",
    "cero.collector": "cero.collection.collector",
    "cero.console": "cero.runtime.console",
    "cero.data.begun": "cero.compat.second_reading",
    "cero.data.first_reading": "cero.compat.first_reading",
    "cero.distributed": "cero.runtime",
    "cero.environment.calling": "cero.runtime.caller",
    "cero.evaluation.report": "cero.report",
    "cero.inputs": "cero.collection.inputs",
    "cero.learner.advantages": "cero.batch.advantages",
    "cero.models.arithmetic": "cero.builtin_tasks.arithmetic",
    "cero.models.coins": "cero.builtin_tasks.coins",
    "cero.models.countdown": "cero.builtin_tasks.countdown",
    "cero.models.guess": "cero.builtin_tasks.guess",
    "cero.models.maze": "cero.builtin_tasks.maze",
    "cero.models.task": "cero.builtin_tasks.task",
    "cero.models.tasks": "cero.builtin_tasks.catalogue",
    "cero.plugins": "cero.runtime.plugins",
    "cero.problem_ids": "cero.records",
    "cero.reward.commitment": "cero.grading.commitment",
    "cero.reward.extraction": "cero.grading.extraction",
    "cero.reward.judge": "cero.grading.algebra",
    "cero.reward.readings": "cero.grading.readings",
    "cero.reward.rules": "cero.grading.rules",
    "cero.reward.units": "cero.grading.units",
    "cero.run_folder": "cero.runtime.run_folder",
    "cero.runtime.answer_marks": "cero.grading.marks",
    "cero.runtime.moved": "cero.compat.moved",
    "cero.sums": "cero.runtime.sums",
    "cero.text_files": "cero.runtime.text_files",
    "cero.training.agreement": "cero.checks.agreement",
    "cero.training.baseline": "cero.batch.baseline",
    "cero.training.buffer": "cero.batch.buffer",
    "cero.training.carry_over": "cero.batch.carry_over",
    "cero.training.checkpoints": "cero.runs.checkpoints",
    "cero.training.dry_run": "cero.checks.dry_run",
    "cero.training.health": "cero.runs.health",
    "cero.training.identity": "cero.runs.identity",
    "cero.training.memory": "cero.checks.memory",
    "cero.training.preparation": "cero.checks.preparation",
    "cero.training.room": "cero.checks.room",
    "cero.training.saved_runs": "cero.runs.saved_runs",
    "cero.training.state": "cero.runs.state",
    "cero.training.tracking": "cero.runs.tracking",
    "cero.training.wandb_log": "cero.runs.wandb_log",
}
# Modules whose names went to several.
SPLIT = {
    "cero.batch.replay": ("cero.batch.store", "cero.compat.format_2"),
    "cero.batch.reuse": ("cero.batch.store", "cero.compat.format_2"),
    "cero.learner.batching": ("cero.batch.weighing", "cero.learner.sharing"),
    "cero.reward.spelling": ("cero.grading.spelling", "cero.grading.rules"),
    "cero.reward.terms": ("cero.reward.scores", "cero.reward.math_term", "cero.reward.own_term"),
    "cero.rollout.progress": ("cero.rollout.rows", "cero.compat.progress"),
    "cero.training.replay": ("cero.batch.store", "cero.compat.format_2"),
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
        if name in SPLIT:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        for old, new in MOVED.items():
            if name == old or name.startswith(f"{old}."):
                return ModuleSpec(name, self, loader_state=new + name.removeprefix(old))  # type: ignore[arg-type]
        return None

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        for part in SPLIT.get(module.__name__, ()):
            names = vars(importlib.import_module(part))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})
        if module.__spec__.loader_state:
            sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)
