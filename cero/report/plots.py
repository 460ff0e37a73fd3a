"""Curves as inline SVG. Names go in the page's legend, so no text of the user's ever reaches matplotlib."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib import style
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from cero.report.curves import Curve
from cero.report.series import Series

INCHES = {"wide": (11.0, 3.9), "half": (5.4, 3.3), "small": (3.5, 2.3)}
MOST_MARKERS = 20
STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "cero",  # the same runs give the same file
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#aab1ba",
    "axes.labelcolor": "#57606a",
    "axes.grid": True,
    "axes.xmargin": 0.02,
    "grid.color": "#eceff2",
    "xtick.color": "#57606a",
    "ytick.color": "#57606a",
}
NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


@dataclass(frozen=True)
class Scale:
    label: str
    unit: str  # count, share or plain
    from_zero: bool = False


def plot(
    series: Sequence[Series],
    curve_of: Callable[[Series], Curve | None],
    x: Scale,
    y: Scale,
    size: str = "half",
    ceiling: float | None = None,
    diagonal: bool = False,
) -> str | None:
    """None where no series has anything to draw."""
    curves = [(one, curve) for one in series if (curve := curve_of(one))]
    if not curves:
        return None
    with style.context(["default", STYLE]):
        figure = Figure(figsize=INCHES[size], layout="constrained")
        axes = figure.subplots()
        for one, curve in curves:
            if (curve.high > curve.low).any():
                opacity = min(0.15, 0.6 / len(curves))
                axes.fill_between(
                    curve.x, curve.low, curve.high, color=one.colour, alpha=opacity, linewidth=0
                )
            marker = "o" if len(curve.x) <= MOST_MARKERS else ""
            axes.plot(curve.x, curve.y, color=one.colour, dashes=one.dashes, marker=marker, markersize=3)
            # Where lines coincide, this still shows which one ends early.
            axes.plot(curve.x[-1], curve.y[-1], color=one.colour, marker="o", markersize=5, zorder=3)
        if ceiling is not None:
            axes.axhline(ceiling, color="#57606a", linewidth=1, linestyle="--")
        if diagonal:
            axes.plot([0, 1], [0, 1], color="#57606a", linewidth=1, linestyle="--")
        for axis, scale in ((axes.xaxis, x), (axes.yaxis, y)):
            _set_scale(axis, scale)
        if x.from_zero:
            axes.update_datalim([(0, 0)], updatey=False)
        if y.from_zero:
            axes.update_datalim([(0, 0)], updatex=False)
        axes.autoscale_view()
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata=NO_METADATA)
    return "<svg" + svg.getvalue().partition("<svg")[2]


def _set_scale(axis: Axis, scale: Scale) -> None:
    axis.set_label_text(scale.label)
    axis.set_major_locator(
        MaxNLocator(
            "auto",
            steps=[1, 2, 5, 10],
            integer=scale.unit == "count",
            min_n_ticks=1 if scale.unit == "count" else 3,
        )
    )
    if scale.unit == "count":
        axis.set_major_formatter(EngFormatter(sep=""))
    elif scale.unit == "share":
        axis.set_major_formatter(lambda value, _: f"{round(100 * value, 6):g}%")
