"""The tables and plots of `cero simulate`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cero.allocation.simulation.comparison import Figures
from cero.errors import UserError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = {
    "spent": "Spent",
    "effective_prompt_ratio": "Effective prompts",
    "effective_rollout_ratio": "Effective rollouts",
    "signal_per_rollout": "Signal",
    "signal_vs_uniform": "× uniform",
    "coverage": "Coverage",
}
PLOTTED = ("spent", "effective_prompt_ratio", "signal_per_rollout", "coverage")
REGRET_MEASURES = {
    "share_of_optimum": "ALG/OPT",
    "regret": "OPT − ALG",
    "regret_over_sqrt_epochs": "(OPT − ALG)/√K",
}


def comparison_table(results: Mapping[str, Figures]) -> str:
    rows = [[label, *(_number(figures[name]) for name in MEASURES)] for label, figures in results.items()]
    reasons = [figures["unspent_reason"] for figures in results.values() if figures["unspent_reason"]]
    return "\n\n".join([_table(["Allocator", *MEASURES.values()], rows), *reasons])


def regret_table(curves: Mapping[str, Sequence[Figures]]) -> str:
    rows = [
        [label, str(point["epochs"]), *(_number(point[name]) for name in REGRET_MEASURES)]
        for label, curve in curves.items()
        for point in curve
    ]
    return _table(["Allocator", "K", *REGRET_MEASURES.values()], rows)


def plot_comparison(results: Mapping[str, Figures], title: str, path: Path) -> None:
    figure = _figure(title, 12, 1.6 + 0.35 * len(results))
    panels = figure.subplots(1, len(PLOTTED), sharey=True)
    for panel, name in zip(panels, PLOTTED, strict=True):
        means = [figures[name] or 0 for figures in results.values()]
        spreads = [figures["std"][name] or 0 for figures in results.values()]
        bars = panel.barh(range(len(results)), means, xerr=spreads)
        panel.bar_label(bars, [_number(figures[name]) for figures in results.values()], padding=3)
        panel.set_title(MEASURES[name])
        panel.margins(x=0.35)
    panels[0].set_yticks(range(len(results)), list(results), parse_math=False)
    panels[0].invert_yaxis()
    _save(figure, path)


def plot_regret(curves: Mapping[str, Sequence[Figures]], title: str, path: Path) -> None:
    figure = _figure(title, 8, 5)
    panel = figure.subplots()
    lines = [
        panel.plot([point["epochs"] for point in curve], [point["regret"] for point in curve], marker="o")[0]
        for curve in curves.values()
    ]
    first = next(iter(curves.values()))
    horizons = [point["epochs"] for point in first]
    guide = [first[0]["regret_over_sqrt_epochs"] * epochs**0.5 for epochs in horizons]
    lines += panel.plot(horizons, guide, "--", color="grey")
    panel.set(xscale="log", xlabel="Epochs, K", ylabel="Regret, OPT − ALG")
    if all(point["regret"] > 0 for curve in curves.values() for point in curve):
        panel.set_yscale("log")
    panel.set_xticks(horizons, map(str, horizons))
    for text in panel.legend(lines, [*curves, "√K, through the first point"]).get_texts():
        text.set_parse_math(False)
    _save(figure, path)


def _figure(title: str, width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # only a plot pays for this import

    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure


def _save(figure: "Figure", path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}. Choose another --plot path.") from error


def _number(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.3f}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(header, *rows, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in [header, *rows]
    )
