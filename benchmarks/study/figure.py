"""The study's plot: held-out accuracy against the budget, a panel a pool."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from benchmarks.study.plan import STUDIES
from benchmarks.study.results import Arm
from cero.report.plots import STYLE
from cero.report.series import COLOURS

# The two learned arms come first, and get the strongest colours.
DRAWN = dict(zip(sorted(STUDIES["easy"].arms, key=lambda arm: "learned" not in arm), COLOURS, strict=True))


def draw(pools: Mapping[str, Mapping[str, Arm]], path: Path) -> None:
    """A point is the mean of runs trained to that budget, and its bar one standard error."""
    legend = {}
    with style.context(["default", STYLE]):
        figure = Figure(figsize=(3 * len(pools) + 0.5, 3.8), layout="constrained")
        for axes, (pool, arms) in zip(
            figure.subplots(1, len(pools), squeeze=False)[0], pools.items(), strict=True
        ):
            for name in (name for name in DRAWN if name in arms):
                values, budgets = arms[name].measure("accuracy"), arms[name].budgets
                error = values.std(1, ddof=1) / values.shape[1] ** 0.5
                line = "--" if name.startswith("grpo") else "-"
                legend[name] = axes.errorbar(
                    budgets,
                    values.mean(1),
                    error,
                    fmt=f"{line}o",
                    color=DRAWN[name],
                    ms=3,
                    lw=1.3,
                    zorder=1 + len(line),
                )
            axes.set(xscale="log", xlabel="Budget, in rollouts", title=pool)
            budgets = sorted({budget for arm in arms.values() for budget in arm.budgets})
            axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
            axes.minorticks_off()
        figure.axes[0].set_ylabel("Held-out accuracy, %")
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=5, frameon=False)
        figure.savefig(path, dpi=100)
