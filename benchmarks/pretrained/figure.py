"""The README's picture: held-out accuracy against rollouts, with a panel for each task."""

from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure

from benchmarks.pretrained.plan import GRPO, REUSE, TITLES
from benchmarks.pretrained.tables import ByTask
from cero.report.plots import STYLE
from cero.report.series import COLOURS

LINES = {REUSE: ("reuse.auto=true", COLOURS[0]), GRPO: ("Tuned GRPO", "#666666")}


def draw(by_task: ByTask, path: Path) -> None:
    """A thin line is a seed, and a thick one their mean."""
    with style.context(["default", STYLE]):
        figure = Figure(figsize=(9, 2.9), layout="constrained")
        [panels] = figure.subplots(1, len(by_task), sharey=True, squeeze=False)
        for axes, (task, arms) in zip(panels, by_task.items(), strict=True):
            for method, (label, colour) in LINES.items():
                arm = arms[method]
                axes.plot(arm.mean("rollouts"), arm.by_seed("accuracy").T, color=colour, lw=0.6, alpha=0.5)
                axes.plot(arm.mean("rollouts"), arm.mean("accuracy"), "-o", color=colour, ms=4, label=label)
            axes.set(title=TITLES[task], xlabel="Rollouts", ylim=(0, 102))
        panels[0].set_ylabel("Held-out accuracy, %")
        panels[-1].legend(loc="lower right", frameon=False)
        figure.savefig(path, dpi=100)
