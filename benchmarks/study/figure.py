"""The study's plot: a row a study, with accuracy on the left and the effective prompt ratio on the right."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from benchmarks.study.plan import ARMS, BASELINE
from benchmarks.study.results import Seeds, curves
from cero.report.plots import STYLE
from cero.report.series import COLOURS

PANELS = {"accuracy": "Held-out accuracy", "effective_prompt_ratio": "Effective prompt ratio"}


def draw(studies: Mapping[str, Mapping[str, Seeds]], path: Path) -> None:
    """`studies` is by title. Lines are means over seeds, and bands run from the lowest seed to the highest."""
    colours, legend = dict(zip(ARMS, COLOURS, strict=True)), {}
    with style.context(["default", STYLE]):
        figure = Figure(figsize=(10, 3 * len(studies) + 0.5), layout="constrained")
        for row, (title, arms) in zip(
            figure.subplots(len(studies), 2, squeeze=False), studies.items(), strict=True
        ):
            for axes, (measure, label) in zip(row, PANELS.items(), strict=True):
                for arm, seeds in arms.items():
                    grid, values = curves(seeds, measure)
                    dashes = "--" if arm.startswith(BASELINE) else "-"
                    [legend[arm]] = axes.plot(grid, values.mean(0), dashes, color=colours[arm], linewidth=1.4)
                    axes.fill_between(
                        grid, values.min(0), values.max(0), color=colours[arm], alpha=0.08, linewidth=0
                    )
                axes.set(xlabel="Rollouts spent", ylabel=label)
                axes.set_title(title, loc="left", fontsize=10)
                axes.xaxis.set_major_formatter(EngFormatter(sep=""))
                axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=5, frameon=False)
        figure.savefig(path, dpi=110)
