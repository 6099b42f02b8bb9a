"""Draw one panel of a plot on matplotlib's axes. Sizes of marks and text are in points, and other lengths in inches."""

import math
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullLocator

from lmmcli.errors import printable
from lmmcli.plots import Panel, Plot, Series

# Okabe and Ito's colours, which readers with any colour vision can tell apart, and then grey.
PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C"]
_MARKERS = "osD^vPXo"  # one for each colour, for print without colours
_DASHED_COLOUR = 2
_GUIDE = {"color": "#777777", "lw": 0.8}
_LIMIT_WIDTH = 1.3
_WIDE_RANGE = 1000  # of a log scale, which then has ticks only at powers of ten

MANY_CATEGORIES = 40  # beyond this, their names and marks are smaller
_CROWDED_INTERVALS = 110
_MANY_POINTS = 300
_CLOUD = 3000  # points, beyond which a vector file holds them as an image

# Maps. Areas are in square points.
_SHADES = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
_NO_DATA = "#CCCCCC"
_FILLED = 0.4  # of a grid's cells must have a place, for the places to count as that grid
_LARGEST_DOT = 50
_AREA_OF_DOTS = 30_000

# Series that share categories stand side by side. These are shares of the distance between two categories.
_DODGE_STEP = 0.12
_DODGE_SPAN = 0.6

# The names of outliers. These are shares of the panel's width or height.
_NAME_WIDTH = 0.2
_NAME_HEIGHT = 0.045
_ROOM_FOR_MARKS = 0.12

# A heat map's shades run from 0 to 1.
_DARKEST = 1.15  # the end of the palette, which no cell reaches
_DARK = 0.65  # beyond this, text is white
_TEXT_IN_CELLS = 7.5
_SHARE_FOR_CELLS = 0.7  # of the width; the names of the rows take the rest

_TITLE_CHARACTERS_PER_INCH = 12
_TICK_CHARACTERS_PER_INCH = 10.5
_TICKS_PER_INCH = 6


def shortened(text: str, most: int = 40) -> str:
    """Return the text, with its middle left out if it is too long. Long names often differ only at their ends."""
    text = printable(text)
    if len(text) <= most:
        return text
    half = most // 2
    return f"{text[:half]}\u2026{text[1 - half :]}"


def draw_panel(axes: Any, panel: Panel, plot: Plot, width: float) -> dict[str, Any]:
    """Draw the panel, and return the artist of each labelled series, for the legend."""
    if panel.columns:
        _draw_heat_map(axes, panel, width)
        return {}
    n_marks = max((len(series.x) for series in panel.series), default=0)
    artists = {}
    for series in _dodged(panel, plot):
        artist = _draw_series(axes, series, plot.sideways, n_marks)
        if series.label:
            artists[series.label] = artist
    rule = axes.axvline if plot.sideways else axes.axhline
    for value in panel.guides:
        is_limit = value != 0 and len(panel.guides) > 1
        rule(value, ls="--" if is_limit else "-", zorder=1, **_GUIDE)
    if plot.logarithmic:
        _make_logarithmic(axes, plot.sideways)
    if plot.is_map:
        axes.axhline(0, zorder=1, **_GUIDE)
        axes.axvline(0, zorder=1, **_GUIDE)
        axes.margins(_ROOM_FOR_MARKS)
        axes.set_aspect("equal", adjustable="datalim")
    if panel.title:
        axes.set_title(shortened(panel.title, int(_TITLE_CHARACTERS_PER_INCH * width)))
    if panel.categories:
        _name_categories(axes, [shortened(name) for name in panel.categories], plot.sideways, width)
    elif plot.sideways and not axes.yaxis_inverted():
        axes.invert_yaxis()
    if panel.marks:
        axes.margins(**{"x" if plot.sideways else "y": _ROOM_FOR_MARKS})
        label_marks = _add_letters if plot.lettered else _name_outliers
        label_marks(axes, panel, plot.sideways)
    if plot.sideways:
        _open_limits(axes, panel)
    return artists


def _make_logarithmic(axes: Any, sideways: bool) -> None:
    """Give the values a log scale, with ticks such as 0.5, 1 and 2."""
    axes.set(**{"xscale" if sideways else "yscale": "log"})
    axis = axes.xaxis if sideways else axes.yaxis
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < _WIDE_RANGE else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def _draw_heat_map(axes: Any, panel: Panel, width: float) -> None:
    (cells,) = panel.series
    assert panel.categories and panel.columns and cells.shade is not None
    shades = np.full((len(panel.categories), len(panel.columns)), np.nan)
    axes.grid(False)
    if cells.kind == "signed cells":
        shades[cells.x, cells.y] = cells.shade
        colours = {"cmap": "RdBu", "vmin": -_DARKEST, "vmax": _DARKEST}
    else:
        shades[cells.x, cells.y] = cells.shade / (cells.shade.max() or 1)
        colours = {"cmap": "Blues", "vmin": 0, "vmax": _DARKEST}
    axes.imshow(shades, aspect="auto", interpolation="nearest", **colours)
    for row, column, text in panel.marks:
        colour = "white" if abs(shades[int(row), int(column)]) > _DARK else "black"
        axes.text(column, row, text, ha="center", va="center", size=_TEXT_IN_CELLS, color=colour)
    _name_categories(axes, [shortened(name) for name in panel.columns], False, _SHARE_FOR_CELLS * width)
    _name_categories(axes, [shortened(name) for name in panel.categories], True, width)
    axes.set_title(panel.title or "")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _dodged(panel: Panel, plot: Plot) -> list[Series]:
    """Return the series shifted side by side, so that no limits hide others.

    A numeric axis leaves each at its own value.
    """
    all_series = panel.series
    count = len(all_series)
    if not plot.legend or count < 2 or not (panel.categories or plot.sideways):
        return all_series
    step = min(_DODGE_STEP, _DODGE_SPAN / count)
    if plot.sideways:  # the categories are closer together there
        step *= 2
    middle = (count - 1) / 2
    return [series._replace(x=series.x + (i - middle) * step) for i, series in enumerate(all_series)]


def _on_page(x: Any, y: Any, sideways: bool) -> tuple[Any, Any]:
    return (y, x) if sideways else (x, y)


def _draw_series(axes: Any, series: Series, sideways: bool, n_marks: int) -> Any:
    """Draw a series and return its artist.

    `n_marks` is the length of the panel's longest series, which sets the size of all marks.
    """
    colour = PALETTE[series.colour]
    if series.kind == "band":
        return axes.fill_between(series.x, series.lower, series.upper, color=colour, alpha=0.2, lw=0)
    if series.kind == "shades":
        return _draw_shades(axes, series)
    if series.kind == "arrows":
        return _draw_arrows(axes, series, colour)
    if series.kind in ("intervals", "profile"):
        limits = axes.hlines if sideways else axes.vlines
        thickness = _LIMIT_WIDTH if n_marks < _CROWDED_INTERVALS else 0.7
        limits(series.x, series.lower, series.upper, color=colour, lw=thickness)
    style = {"color": colour} | _style(series, n_marks)
    (line,) = axes.plot(*_on_page(series.x, series.y, sideways), **style)
    return line


def _draw_arrows(axes: Any, series: Series, colour: str) -> Any:
    style = {"arrowstyle": "-|>", "color": colour, "lw": 0.8, "alpha": 0.7, "shrinkA": 0, "shrinkB": 0}
    for tip in zip(series.x, series.y):
        axes.annotate("", tip, (0, 0), arrowprops=style, zorder=1)
    (tips,) = axes.plot(series.x, series.y, ls="", color=colour)  # only data widen the axes
    return tips


def _draw_shades(axes: Any, series: Series) -> Any:
    """Draw the shades as tiles where the places form a grid, and as dots where they are scattered."""
    axes.grid(False)
    across, columns = np.unique(series.x, return_inverse=True)
    up, rows = np.unique(series.y, return_inverse=True)
    is_grid = min(len(across), len(up)) > 1 and len(series.x) >= _FILLED * len(across) * len(up)
    if not is_grid:
        area = min(_LARGEST_DOT, _AREA_OF_DOTS / len(series.x))
        return axes.scatter(series.x, series.y, area, series.shade, edgecolors="#999999", linewidths=0.3, **_SHADES)
    tiles = np.full((len(up), len(across)), np.nan)
    tiles[rows, columns] = series.shade
    axes.set_facecolor(_NO_DATA)
    return axes.pcolormesh(across, up, tiles, shading="nearest", rasterized=tiles.size > _CLOUD, **_SHADES)


def _style(series: Series, n_marks: int) -> dict[str, Any]:
    match series.kind:
        case "points":
            size = _mark_size(n_marks, {_MANY_POINTS: 4.5, _CLOUD: 3})
            opacity = 0.75 if n_marks < _MANY_POINTS else 0.5
            return {"marker": "o", "ls": "", "ms": size, "mew": 0, "alpha": opacity, "rasterized": n_marks > _CLOUD}
        case "intervals" | "profile":
            return {
                "marker": _MARKERS[series.colour],
                "ms": _mark_size(n_marks, {MANY_CATEGORIES: 5, _CROWDED_INTERVALS: 3.5}),
                "mfc": "white" if series.colour < 0 else PALETTE[series.colour],
                "ls": "-" if series.kind == "profile" else "",
                "lw": 1.2,
            }
        case "line":
            return {"lw": 1.6, "ls": "--" if series.colour == _DASHED_COLOUR else "-"}
        case "guide":
            return _GUIDE
        case "trace":
            return {"lw": 0.6, "alpha": 0.45}
    raise ValueError(f"no series is of the kind {series.kind}")


def _mark_size(n_marks: int, size_below: dict[int, float]) -> float:
    for count, size in size_below.items():
        if n_marks < count:
            return size
    return 2


def _name_categories(axes: Any, names: list[str], sideways: bool, width: float) -> None:
    if sideways:
        axes.set_yticks(range(len(names)), names, size=9 if len(names) <= MANY_CATEGORIES else 7.5)
        axes.set_ylim(len(names) - 0.4, -0.6)
        return
    step = math.ceil(len(names) / (_TICKS_PER_INCH * width))
    shown = names[::step]
    characters = len(shown) * (max(map(len, names)) + 1.5)  # with a gap after each name
    crowded = characters > _TICK_CHARACTERS_PER_INCH * width
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor", "size": 8.5} if crowded else {}
    axes.set_xticks(range(0, len(names), step), shown, **style)
    axes.set_xlim(-0.5, len(names) - 0.5)


def _add_letters(axes: Any, panel: Panel, sideways: bool) -> None:
    """Write each mean's letters beyond its upper limit."""
    style = {"xytext": (4, 0), "va": "center"} if sideways else {"xytext": (0, 3), "ha": "center"}
    for x, y, letters in panel.marks:
        axes.annotate(letters, _on_page(x, y, sideways), textcoords="offset points", size=8, **style)


def _name_outliers(axes: Any, panel: Panel, sideways: bool) -> None:
    """Write the names of the marked points beside them.

    The most extreme come first, and a name is left out where it would cover an earlier one.
    """
    left, right = axes.get_xlim()
    bottom, top = axes.get_ylim()
    placed: list[tuple[float, float]] = []
    for x, y, name in panel.marks:
        across = (x - left) / (right - left)
        up = (y - bottom) / (top - bottom)
        if any(abs(across - a) < _NAME_WIDTH and abs(up - b) < _NAME_HEIGHT for a, b in placed):
            continue
        placed.append((across, up))
        fits_on_the_right = across < 1 - _NAME_WIDTH
        style = {"xytext": (5, 0), "ha": "left"} if fits_on_the_right else {"xytext": (-5, 0), "ha": "right"}
        spot = _on_page(x, y, sideways)
        axes.annotate(shortened(name, 30), spot, textcoords="offset points", size=8, va="center", **style)


def _open_limits(axes: Any, panel: Panel) -> None:
    """Draw each one-sided interval to the edge of the plot, which is known once all finite ends are drawn."""
    one_sided = []
    for series in panel.series:
        if series.lower is None or series.upper is None:
            continue
        if (np.isnan(series.lower) != np.isnan(series.upper)).all():
            one_sided.append((series.x, series.lower, series.upper, PALETTE[series.colour]))
    for x, lower, upper, colour in one_sided:
        axes.plot(np.fmax(lower, upper), x, "|", color=colour)
    for x, lower, upper, colour in one_sided:
        left, right = axes.set_xlim(axes.get_xlim())  # setting them stops matplotlib from widening them
        starts = np.nan_to_num(lower, nan=left)
        ends = np.nan_to_num(upper, nan=right)
        axes.hlines(x, starts, ends, color=colour, lw=_LIMIT_WIDTH)
