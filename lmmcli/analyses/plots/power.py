"""The plot of power against the size of the study."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.analyses.uncertainty.power import Curves
from lmmcli.plots import Panel, Plot, Series

_POINTS = 15  # on a curve; each is a study to be worked out
_BEYOND_TARGET = 1.4  # the axis runs to this many times the copies that are needed
_MOST_CURVES = 6  # in one panel, to keep their colours apart


def power(context: Context) -> Iterator[Plot]:
    if "power" not in context.analyses:
        return
    curves = context.shared(Curves)
    options = curves.options
    if options.target:
        marked = {name: [copies] for name, copies in curves.needed.items()}
    else:
        marked = dict.fromkeys(curves.names, sorted(options.copies))
    if not any(marked.values()):
        return
    separate = len(marked) > _MOST_CURVES or bool(options.target)  # the targets may lie at very different sizes
    panels = []
    series: list[Series] = []
    for position, (name, points) in enumerate(marked.items()):
        largest = _BEYOND_TARGET * points[-1] + 1 if options.target else points[-1]
        grid = np.union1d(np.linspace(1, largest, _POINTS).round().astype(int), points)
        powers = np.array([curves.at(copies, name).power for copies in grid.tolist()])
        colour = 0 if separate else position
        is_marked = np.isin(grid, points)
        series.append(Series("line", grid, powers, label=None if separate else name, colour=colour))
        series.append(Series("points", grid[is_marked], powers[is_marked], colour=colour))
        if separate:
            title = f"{name}: {points[0]:,} needed" if options.target else name
            panels.append(Panel(title, series, guides=(options.target or 1,)))
            series = []
    caption = f"Tests at alpha = {options.alpha:g}. Each copy has {context.frame.n:,} rows"
    if curves.renewed:
        caption += f", and new levels of {', '.join(curves.renewed)}"
    yield Plot(
        name="power",
        term=None,
        title=f"Power for {context.response.label}",
        x_label="Copies of the layout",
        y_label="Power",
        panels=panels or [Panel(None, series, guides=(1,))],
        caption=f"{caption}.",
        separate_scales=bool(options.target),
    )
