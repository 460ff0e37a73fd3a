"""Keeping tasks apart, since each has rewards on a scale of its own."""

from collections.abc import Mapping, Sequence

import numpy as np

from cero.records import Group


def by_task(groups: Sequence[Group]) -> dict[int, list[Group]]:
    found: dict[int, list[Group]] = {}
    for group in groups:
        found.setdefault(group.task, []).append(group)
    return found


def store_by_task(name: str, arrays: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
    """The first task's array has the plain name, as in a run without tasks."""
    return {f"{name}:{task}" if task else name: array for task, array in arrays.items()}


def load_by_task(name: str, state: Mapping[str, np.ndarray]) -> dict[int, np.ndarray]:
    keys = {key: key.partition(":") for key in state}
    return {int(task or 0): state[key] for key, (stem, _, task) in keys.items() if stem == name}
