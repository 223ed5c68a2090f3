"""Charts as SVG data URIs. Legends are HTML, so users' names never reach matplotlib."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sarforge_eval.report.blocks import data_uri

_INCHES_PER_COLUMN = 1.02
_MAX_POINTS = 400
_STYLE: dict = {
    "svg.fonttype": "none",
    "svg.hashsalt": "sarforge",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.edgecolor": "#c5cdd8",
    "axes.labelcolor": "#5b6778",
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e8ecf2",
    "xtick.color": "#5b6778",
    "ytick.color": "#5b6778",
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}


@dataclass(frozen=True)
class Line:
    """One series of a chart."""

    x: Sequence[float]
    y: Sequence[float]
    colour: str
    spread: Sequence[float] | None = None
    is_control: bool = False


def chart(draw: Callable[[Axes], None], columns: int, height_inches: float = 2.9) -> str:
    """`draw` fills the axes of a chart that is `columns` of the page wide."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure((columns * _INCHES_PER_COLUMN, height_inches), layout="tight")
        draw(figure.subplots())
        figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    return data_uri(svg.getvalue(), "image/svg+xml")


def label_curves(
    lines: Sequence[Line], ticks: Mapping[float, str], x_label: str, y_label: str, columns: int
) -> str:
    """Scores with error bars against a logarithmic number of labels."""

    def draw(axes: Axes) -> None:
        for line in reversed(lines):
            style = (1.3, "--", 3.5) if line.is_control else (2.2, "-", 5.5)
            axes.errorbar(
                line.x,
                line.y,
                line.spread,
                color=line.colour,
                marker="o",
                elinewidth=0.9,
                capsize=2.5,
                linewidth=style[0],
                linestyle=style[1],
                markersize=style[2],
            )
        axes.set(xscale="log", xlabel=x_label, ylabel=y_label)
        axes.set_xticks(list(ticks), list(ticks.values()))
        axes.minorticks_off()

    return chart(draw, columns)


def step_curves(lines: Sequence[Line], columns: int) -> str:
    """Long logs are averaged over runs of steps."""

    def draw(axes: Axes) -> None:
        for line in lines:
            parts = np.array_split(
                np.array([line.x, line.y], float).T, min(len(line.x), _MAX_POINTS)
            )
            steps, values = np.array([part.mean(0) for part in parts]).T
            marker = "o" if len(steps) < 15 else ""
            axes.plot(steps, values, color=line.colour, linewidth=1.5, marker=marker, markersize=3)
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))

    return chart(draw, columns, 1.9)


def scatter(points: np.ndarray, colours: Sequence[str], columns: int) -> str:
    """A chart of (count, 2) points, without axes."""

    def draw(axes: Axes) -> None:
        axes.scatter(points[:, 0], points[:, 1], c=colours, s=14, linewidths=0, alpha=0.85)
        axes.set_axis_off()

    return chart(draw, columns)
