"""Runs that differ only in their seed form one series: one line in a plot, and one row in a table."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cero.report.runs import Run

# These do not change what a run's recipe is.
INCIDENTAL = ("seed", "output_dir", "wandb", "tensorboard", "mlflow", "checkpoint")
# Okabe and Ito's palette, which most colour-blind readers can tell apart, without its yellow; then two more.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222", "#7b3fbf", "#8c6239")
DASHES = ((), (4, 2), (1, 2), (5, 2, 1, 2))
SETTINGS_IN_A_NAME = 2


@dataclass(frozen=True)
class Series:
    name: str
    runs: list[Run]
    differences: dict[str, str]  # its settings, where the report's series do not all agree
    colour: str
    dashes: tuple[int, ...]

    @property
    def finished(self) -> bool:
        return self.runs[0].summary is not None

    @property
    def remarks(self) -> list[str]:
        allocator = self.runs[0].settings["allocator.name"]
        applies = {
            allocator: allocator != self.name.partition(",")[0],
            f"{len(self.runs)} seeds": len(self.runs) > 1,
            "unfinished": not self.finished,
        }
        return [remark for remark, true in applies.items() if true]

    def measuring(self, reward: str) -> "Series":
        return replace(self, runs=[run.measuring(reward) for run in self.runs])

    def of_task(self, task: str) -> "Series":
        return replace(self, runs=[run.of_task(task) for run in self.runs])


def group_runs(runs: Sequence[Run]) -> list[Series]:
    groups: list[list[Run]] = []
    for run in runs:
        home = next((group for group in groups if all(_repeats(run, other) for other in group)), None)
        if home is None:
            groups.append([run])
        else:
            home.append(run)
    recipes = [_recipe(group[0]) for group in groups]
    return [
        Series(
            name=name,
            runs=group,
            differences=_differences(recipe, recipes),
            colour=COLOURS[index % len(COLOURS)],
            dashes=DASHES[index // len(COLOURS) % len(DASHES)],
        )
        for index, (name, group, recipe) in enumerate(zip(_names(groups), groups, recipes, strict=True))
    ]


def _repeats(run: Run, other: Run) -> bool:
    """A copy of a run is no second seed, and a run half done would drag down the mean of finished ones."""
    return (
        run.settings["seed"] != other.settings["seed"]
        and (run.summary is None) == (other.summary is None)
        and run.budget == other.budget
        and _recipe(run) == _recipe(other)
    )


def _recipe(run: Run) -> dict[str, Any]:
    return {key: value for key, value in run.settings.items() if key.split(".")[0] not in INCIDENTAL}


def _differences(recipe: Mapping[str, Any], recipes: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    return {
        key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for key, value in recipe.items()
        if value is not None and any(other.get(key) != value for other in recipes)
    }


def _names(groups: Sequence[Sequence[Run]]) -> list[str]:
    """A lone run has its folder's name. Seeds have their allocator's, if a few settings make that unique."""
    recipes = [_recipe(group[0]) for group in groups]
    by_recipe: list[str | None] = []
    for group, recipe in zip(groups, recipes, strict=True):
        allocator = recipe["allocator.name"]
        own = _differences(recipe, [other for other in recipes if other["allocator.name"] == allocator])
        name = ", ".join([allocator, *(f"{key.partition('.')[2]}={value}" for key, value in own.items())])
        fits = len(group) > 1 and len(own) <= SETTINGS_IN_A_NAME
        by_recipe.append(name if fits else None)
    return [
        name
        if name and by_recipe.count(name) == 1
        else group[0].name + (f" and {len(group) - 1} more" if len(group) > 1 else "")
        for name, group in zip(by_recipe, groups, strict=True)
    ]
