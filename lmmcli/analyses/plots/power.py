"""The plot of power against the size of the study."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.analyses.uncertainty.power import Curves
from lmmcli.plots import Panel, Plot, Series

_POINTS = 20  # on a curve; each is a study to be worked out
_BEYOND_TARGET = 1.2  # the axis runs to this many times the copies that are needed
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
    largest = max(points[-1] for points in marked.values())
    if options.target:
        largest = round(_BEYOND_TARGET * largest) + 1
    # The curves are steepest at the start, so the points are closer there.
    grid = np.union1d(
        np.linspace(1, np.sqrt(min(largest, curves.most)), _POINTS) ** 2 // 1, np.concatenate(list(marked.values()))
    )
    guides = (options.target or 1,)
    separate = len(marked) > _MOST_CURVES
    panels = []
    for position, (name, points) in enumerate(marked.items()):
        powers = np.array([curves.at(int(copies), name).power for copies in grid])
        label = f"{name}: {points[0]:,} needed" if options.target else name
        colour = 0 if separate else position
        is_marked = np.isin(grid, points)
        line = Series("line", grid, powers, label=None if separate else label, colour=colour)
        dots = Series("points", grid[is_marked], powers[is_marked], colour=colour)
        panels.append(Panel(label, [line, dots], guides=guides))
    if not separate:
        panels = [Panel(None, [series for panel in panels for series in panel.series], guides=guides)]
    caption = f"Tests at alpha = {options.alpha:g}. Each copy has {context.frame.n:,} rows"
    if curves.renewed:
        caption += f", and new levels of {', '.join(curves.renewed)}"
    yield Plot(
        name="power",
        term=None,
        title=f"Power for {context.response.label}",
        x_label="Copies of the layout",
        y_label="Power",
        panels=panels,
        caption=f"{caption}.",
    )
