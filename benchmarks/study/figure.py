"""The study's picture: held-out accuracy against the budget, with reuse and under the rules of allocation."""

from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from benchmarks.study.plan import AUTO, EPOCHS, GRPO, SMALL_POOLS
from benchmarks.study.results import finished_arms
from benchmarks.study.search import Lookup
from cero.report.plots import STYLE
from cero.report.series import COLOURS

GREY = "#666666"
REUSE = {AUTO: ("CERO with reuse.auto=true", COLOURS[0]), GRPO: ("Tuned GRPO", GREY)}
RULES = {
    "cero" + EPOCHS: ("CERO's default rule", COLOURS[0]),
    GRPO + EPOCHS: ("Tuned GRPO", GREY),
    "cero_static" + EPOCHS: ("The paper's rule", COLOURS[1]),
}


def draw(task: str, lookup: Lookup, path: Path) -> bool:
    """A point is the mean of runs trained to that budget, and its bar one standard error. False if it has none."""
    panels = {"Reusing rollouts": REUSE, f"Choosing among {SMALL_POOLS[task]} prompts": RULES}
    found = [finished_arms(task, lookup, list(lines)) for lines in panels.values()]
    if not all(found):
        return False
    with style.context(["default", STYLE]):
        figure = Figure(figsize=(8.4, 2.9), layout="constrained")
        grid = figure.subplots(1, len(panels), sharey=True, width_ratios=(3, 2))
        for axes, (title, lines), arms in zip(grid, panels.items(), found, strict=True):
            for row, arm in arms.items():
                values, (label, colour) = arm.measure("accuracy"), lines[row]
                error = values.std(1, ddof=1) / values.shape[1] ** 0.5
                axes.errorbar(arm.budgets, values.mean(1), error, fmt="-o", color=colour, ms=4, label=label)
            budgets = sorted({budget for arm in arms.values() for budget in arm.budgets})
            axes.set(title=title, xscale="log", xlabel=f"Rollouts on the {task}")
            axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
            axes.minorticks_off()
            axes.legend(loc="lower right", frameon=False)
        low, high = grid[0].get_ylim()
        grid[0].set(
            ylabel="Held-out accuracy, %", ylim=(low - (high - low) / 3, high)
        )  # room for the legends
        figure.savefig(path, dpi=100)
    return True
