"""Draw a plot description with matplotlib, without a display. Only a run with plots imports this module."""

import io
import logging
import math
import textwrap
import threading
import warnings
from typing import Any

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # before the import, which may build a font cache aloud

import matplotlib.style  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

from lmmcli.errors import printable  # noqa: E402
from lmmcli.plots import Plot, heat_map_columns, heat_map_width  # noqa: E402
from lmmcli.report.figures.fonts import fonts_for  # noqa: E402
from lmmcli.report.figures.names import write_names  # noqa: E402
from lmmcli.report.figures.panels import MANY_CATEGORIES, draw_panel, shortened  # noqa: E402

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
_DRAWING = threading.Lock()  # matplotlib's style and fonts belong to the process, and a cluster's worker has threads
_NO_DATES: dict[str, Any] = {"png": {"Software": None}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}

_DOTS_PER_INCH = 130

# Lengths are in inches.
_MOST_COLUMNS = 6
_LANDSCAPE = 1.4  # columns for each row, among many panels
_MARGINS = 1.3  # above and below the panels
_TITLE_HEIGHT = 0.36
_ROW_OF_HEAT_MAP = 0.18
_CAPTION_LINE_HEIGHT = 0.16
_TITLE_CHARACTERS_PER_INCH = 10
_CAPTION_CHARACTERS_PER_INCH = 16


def render(plot: Plot, file_format: str) -> bytes:
    buffer = io.BytesIO()
    with _DRAWING, warnings.catch_warnings(action="ignore"):
        fonts = {"font.family": fonts_for(plot.texts()).families}
        with matplotlib.style.context(["default", _STYLE, fonts]):
            figure(plot).savefig(buffer, format=file_format, dpi=_DOTS_PER_INCH, metadata=_NO_DATES[file_format])
    return buffer.getvalue()


def undrawable(plot: Plot) -> str:
    """Return the characters that no installed font has."""
    with _DRAWING, warnings.catch_warnings(action="ignore"):
        return fonts_for(plot.texts()).missing


def figure(plot: Plot) -> Figure:
    count = len(plot.panels)
    is_heat_map = bool(plot.panels[0].columns)
    columns = heat_map_columns(plot) if is_heat_map else _n_columns(count)
    rows = math.ceil(count / columns)
    width = _page_width(count, columns)
    if is_heat_map:
        width = max(heat_map_width(plot), _page_width(1, 1) if plot.title else 0)
    margins = _MARGINS if plot.title else _MARGINS - _TITLE_HEIGHT
    page = Figure(figsize=(width, rows * _panel_height(plot, rows) + margins), layout="constrained")
    if plot.title:
        _add_heading(page, plot)
    share_values = not plot.separate_scales
    if plot.sideways:
        all_axes = page.subplots(rows, columns, squeeze=False, sharex=share_values, sharey=True).ravel()
    else:
        all_axes = page.subplots(rows, columns, squeeze=False, sharex=True, sharey=share_values).ravel()
    artists: dict[str, Any] = {}
    for axes, panel in zip(all_axes, plot.panels):
        artists |= draw_panel(axes, panel, plot, width / columns)
    for unused in range(count, len(all_axes)):
        all_axes[unused].remove()
        all_axes[unused - columns].tick_params(labelbottom=True)
    _label_axes(page, plot)
    if any(series.kind == "shades" for series in plot.panels[0].series):
        page.colorbar(all_axes[0].collections[0], ax=list(all_axes[:count]), label=plot.legend, extend="both")
    if artists:
        labels = [shortened(label, 24) for label in artists]
        title = shortened(plot.legend, 24) if plot.legend else None
        page.legend(artists.values(), labels, title=title, loc="outside right center", alignment="left")
    if any(series.names for panel in plot.panels for series in panel.series):
        page.draw_without_rendering()
        for axes, panel in zip(all_axes, plot.panels):
            write_names(axes, panel)
    return page


def _n_columns(n_panels: int) -> int:
    if n_panels <= 3:
        return n_panels
    if n_panels == 4:
        return 2
    return min(_MOST_COLUMNS, math.ceil(math.sqrt(_LANDSCAPE * n_panels)))


def _page_width(n_panels: int, columns: int) -> float:
    """Return the width of the figure in inches.

    Each of up to three columns adds its full width. More columns share that, until they would be too narrow.
    """
    if n_panels == 1:
        return 6.8
    return max(7.6, 3.0 * min(columns, 3), 1.55 * columns)


def _panel_height(plot: Plot, rows: int) -> float:
    first = plot.panels[0]
    if plot.sideways and first.categories:
        per_category = 0.22 if len(first.categories) <= MANY_CATEGORIES else 0.135
        height = len(first.categories) * (min(per_category, _ROW_OF_HEAT_MAP) if first.columns else per_category)
        if plot.legend:  # its series stand side by side
            height *= 1 + 0.3 * (len(first.series) - 1)
        return max(1.2, height)
    if rows == 1:
        return 4.6 if plot.is_map else 3.3
    return 2.2 if len(plot.panels) <= 9 else 1.45


def _add_heading(page: Any, plot: Plot) -> None:
    """Add the title and the caption at the top left, with the panels kept below them."""
    width, height = page.get_size_inches()
    title = shortened(plot.title, int(_TITLE_CHARACTERS_PER_INCH * width))
    caption = textwrap.fill(printable(plot.caption), int(_CAPTION_CHARACTERS_PER_INCH * width))
    heading_height = _TITLE_HEIGHT + _CAPTION_LINE_HEIGHT * len(caption.splitlines())
    page.get_layout_engine().set(rect=(0, 0, 1, 1 - heading_height / height))
    page.text(0.012, 1 - 0.1 / height, title, va="top", size=11.5, weight="bold")
    page.text(0.012, 1 - 0.34 / height, caption, va="top", size=8.5, color="#555555")


def _label_axes(page: Figure, plot: Plot) -> None:
    across = shortened(plot.y_label if plot.sideways else plot.x_label, 70)
    up = shortened(plot.x_label if plot.sideways else plot.y_label, 60)
    if len(plot.panels) == 1:
        page.axes[0].set(xlabel=across, ylabel=up)
    else:
        page.supxlabel(across, size=9.5)
        page.supylabel(up, size=9.5)
