"""Draw a plot description with matplotlib, without a display. Only a run with plots imports this module."""

import io
import logging
import math
import textwrap
import warnings
from typing import Any

import numpy as np

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # before the import, which may build a font cache aloud

import matplotlib.style  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

from lmmcli.errors import printable  # noqa: E402
from lmmcli.plots import Panel, Plot, Series  # noqa: E402

_PALETTE = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#8C8C8C",
]  # Okabe and Ito; grey
_MARKERS = "osD^vPXo"
_STYLE = {
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#666666",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "grid.color": "#EEEEEE",
    "legend.frameon": False,
    "svg.hashsalt": "lmmcli",
}
_NO_DATES: dict[str, Any] = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


def _short(text: str, most: int = 40) -> str:
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}\u2026{text[-(most // 2 - 1) :]}"


def render(plot: Plot, file_format: str) -> bytes:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(action="ignore"):
        buffer = io.BytesIO()
        figure(plot).savefig(buffer, format=file_format, dpi=130, metadata=_NO_DATES[file_format])
    return buffer.getvalue()


def figure(plot: Plot) -> Figure:
    count, categories = len(plot.panels), len(plot.panels[0].categories or ())
    columns = count if count <= 3 else 2 if count == 4 else min(6, math.ceil(math.sqrt(1.4 * count)))
    rows = math.ceil(count / columns)
    width = 6.8 if count == 1 else max(7.6, 1.55 * columns, 3.0 * min(columns, 3))
    height = 3.3 if rows == 1 else 2.2 if count <= 9 else 1.45
    if plot.sideways and categories:
        height = max(
            1.2,
            categories
            * (0.22 if categories <= 40 else 0.135)
            * (1 + 0.3 * (len(plot.panels[0].series) - 1) * bool(plot.legend)),
        )
    result = Figure(figsize=(width, rows * height + 1.3), layout="constrained")
    caption = textwrap.fill(printable(plot.caption), int(16 * width))
    top = 0.36 + 0.16 * len(caption.splitlines())
    result.get_layout_engine().set(rect=(0, 0, 1, 1 - top / result.get_figheight()))  # type: ignore[call-arg, union-attr]
    result.text(
        0.012, 1 - 0.1 / result.get_figheight(), _short(plot.title, int(10 * width)), va="top", size=11.5, weight="bold"
    )
    result.text(0.012, 1 - 0.34 / result.get_figheight(), caption, va="top", size=8.5, color="#555555")
    shared = {"sharex": True, "sharey": not plot.separate_scales}
    if plot.sideways:
        shared = {"sharex": shared["sharey"], "sharey": True}
    axes = result.subplots(rows, columns, squeeze=False, **shared).ravel()  # type: ignore[call-overload]
    handles: dict[str, Any] = {}
    for own, panel in zip(axes, plot.panels):
        handles |= _panel(own, panel, plot, width / columns)
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - columns].tick_params(labelbottom=True)
    across, up = map(_short, (plot.y_label, plot.x_label) if plot.sideways else (plot.x_label, plot.y_label), (70, 60))
    if count == 1:
        axes[0].set(xlabel=across, ylabel=up)
    else:
        result.supxlabel(across, size=9.5)
        result.supylabel(up, size=9.5)
    if handles:
        labels = [_short(label, 24) for label in handles]
        result.legend(
            handles.values(),
            labels,
            title=plot.legend and _short(plot.legend, 24),
            loc="outside right center",
            alignment="left",
        )
    return result


def _panel(axes: Any, panel: Panel, plot: Plot, inches: float) -> dict[str, Any]:
    """Returns the artist of each labelled series, for the legend."""
    dodged = len(panel.series) if plot.legend else 1
    lines = [
        _series(
            axes,
            series._replace(x=series.x + (i - (dodged - 1) / 2) * min(0.12, 0.6 / dodged) * (1 + plot.sideways))
            if dodged > 1
            else series,
            plot.sideways,
            max(len(other.x) for other in panel.series),
        )
        for i, series in enumerate(panel.series)
    ]
    for value in panel.guides:
        (axes.axvline if plot.sideways else axes.axhline)(
            value, color="#777777", lw=0.8, ls="--" if value and len(panel.guides) > 1 else "-", zorder=1
        )
    if panel.title:
        axes.set_title(_short(panel.title, int(12 * inches)))
    if panel.categories:
        _categories(axes, [_short(name) for name in panel.categories], plot.sideways, inches)
    elif plot.sideways and not axes.yaxis_inverted():
        axes.invert_yaxis()
    _marks(axes, panel, plot)
    if plot.sideways:
        _open_limits(axes, panel)
    return {series.label: line for series, line in zip(panel.series, lines) if series.label}


def _series(axes: Any, series: Series, sideways: bool, n: int) -> Any:
    """`n` is the size of the panel's largest series, which sets the size of all marks."""
    colour = _PALETTE[series.colour]
    x, y = (series.y, series.x) if sideways else (series.x, series.y)
    if series.kind == "band":
        return axes.fill_between(series.x, series.lower, series.upper, color=colour, alpha=0.2, lw=0)
    if series.kind == "points":
        size, alpha = (4.5, 0.75) if n < 300 else (3, 0.5) if n < 3000 else (2, 0.5)
        return axes.plot(x, y, "o", ms=size, mew=0, color=colour, alpha=alpha, rasterized=n > 3000)[0]
    if series.kind in ("intervals", "profile"):
        (axes.hlines if sideways else axes.vlines)(
            series.x, series.lower, series.upper, color=colour, lw=1.3 if n < 110 else 0.7
        )
        style = {"ls": "-" if series.kind == "profile" else "", "mfc": "white" if series.colour < 0 else colour}
        return axes.plot(
            x,
            y,
            marker=_MARKERS[series.colour],
            ms=5 if n < 40 else 3.5 if n < 110 else 2,
            color=colour,
            lw=1.2,
            **style,
        )[0]
    styles = {
        "line": {"lw": 1.6, "color": colour, "ls": "--" if series.colour == 2 else "-"},
        "guide": {"lw": 0.8, "color": "#777777"},
        "trace": {"lw": 0.6, "color": colour, "alpha": 0.45},
    }
    return axes.plot(x, y, **styles[series.kind])[0]


def _categories(axes: Any, names: list[str], sideways: bool, inches: float) -> None:
    if sideways:
        axes.set_yticks(range(len(names)), names, size=9 if len(names) <= 40 else 7.5)
        axes.set_ylim(len(names) - 0.4, -0.6)
        return
    step = math.ceil(len(names) / (6 * inches))
    crowded = len(names[::step]) * (max(map(len, names)) + 1.5) > 10.5 * inches
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "size": 8.5} if crowded else {}
    axes.set_xticks(range(0, len(names), step), names[::step], **style)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _marks(axes: Any, panel: Panel, plot: Plot) -> None:
    """Letters sit beyond their limits. An outlier's label is left out where it would cover a more extreme one."""
    if not panel.marks:
        return
    axes.margins(**{"x" if plot.sideways else "y": 0.12})
    (left, right), (bottom, top), placed = axes.get_xlim(), axes.get_ylim(), list[tuple[float, float]]()
    for x, y, text in panel.marks:
        if plot.lettered:
            style = {"xytext": (4, 0), "va": "center"} if plot.sideways else {"xytext": (0, 3), "ha": "center"}
        else:
            spot = (x - left) / (right - left), (y - bottom) / (top - bottom)
            if any(abs(spot[0] - a) < 0.2 and abs(spot[1] - b) < 0.045 for a, b in placed):
                continue
            placed.append(spot)
            style = {
                "xytext": (5 if spot[0] < 0.8 else -5, 0),
                "ha": "left" if spot[0] < 0.8 else "right",
                "va": "center",
            }
        axes.annotate(
            text if plot.lettered else _short(text, 30),
            (y, x) if plot.sideways else (x, y),
            textcoords="offset points",
            size=8,
            **style,
        )


def _open_limits(axes: Any, panel: Panel) -> None:
    """A one-sided interval runs to the edge of the plot."""
    bounded = [(s, s.lower, s.upper) for s in panel.series if s.lower is not None and s.upper is not None]
    one_sided = [(s, lower, upper) for s, lower, upper in bounded if (np.isnan(lower) != np.isnan(upper)).all()]
    for series, lower, upper in one_sided:
        axes.plot(np.fmax(lower, upper), series.x, "|", color=_PALETTE[series.colour])
    for series, lower, upper in one_sided:
        left, right = axes.set_xlim(axes.get_xlim())
        axes.hlines(
            series.x,
            np.nan_to_num(lower, nan=left),
            np.nan_to_num(upper, nan=right),
            color=_PALETTE[series.colour],
            lw=1.3,
        )
