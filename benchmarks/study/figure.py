"""The study's plot: held-out accuracy and pass@16 against the budget, a column a task."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from benchmarks.study.plan import GRPO, RECIPE
from benchmarks.study.results import Arm
from cero.report.plots import STYLE
from cero.report.series import COLOURS

# More lines than these could not be told apart. The recipe gets the strongest colour.
DRAWN_ROWS = (RECIPE, GRPO, "cero_learned", "grpo_scaled", "grpo_scaled_reuse", "winners_reuse")
DRAWN = dict(zip(DRAWN_ROWS, COLOURS, strict=False))
MEASURES = {"accuracy": "Held-out accuracy, %", "pass_at_16": "pass@16, %"}


def draw(tasks: Mapping[str, Mapping[str, Arm]], path: Path) -> None:
    """A point is the mean of runs trained to that budget, and its bar one standard error."""
    legend = {}
    with style.context(["default", STYLE]):
        figure = Figure(figsize=(3.6 * len(tasks) + 0.5, 5.2), layout="constrained")
        grid = figure.subplots(len(MEASURES), len(tasks), squeeze=False, sharex="col", height_ratios=(3, 2))
        for column, (task, arms) in zip(grid.T, tasks.items(), strict=True):
            for axes, measure in zip(column, MEASURES, strict=True):
                for row, arm in ((row, arms[row]) for row in DRAWN if row in arms):
                    values, line = arm.measure(measure), "--" if row.startswith("grpo") else "-"
                    error = values.std(1, ddof=1) / values.shape[1] ** 0.5
                    legend[row] = axes.errorbar(
                        arm.budgets, values.mean(1), error, fmt=f"{line}o", color=DRAWN[row], ms=3
                    )
            budgets = sorted({budget for arm in arms.values() for budget in arm.budgets})
            column[0].set(title=task)
            column[-1].set(xscale="log", xlabel="Budget, in rollouts")
            column[-1].set_xticks(budgets, [f"{budget:,}" for budget in budgets])
            column[-1].minorticks_off()
        for axes, label in zip(grid[:, 0], MEASURES.values(), strict=True):
            axes.set_ylabel(label)
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(path, dpi=100)
