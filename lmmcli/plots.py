"""Plot descriptions: what analyses hand to the code that draws."""

from collections.abc import Sequence
from typing import NamedTuple

from lmmcli.arrays import Array

# The parts of a heat map, in inches.
_MARGIN, _LETTER, _CELL, _DIGIT = 0.5, 0.07, 0.08, 0.06
_LONGEST_NAME = 40  # letters
_NARROW = 10  # columns


class Series(NamedTuple):
    """Marks of one kind.

    The kinds are points, intervals (points with limits), profile (intervals joined by a line), line, band (the area
    between the limits), guide (a thin grey line), trace (a faint line among many), arrows (from the origin), shades
    (places in a map, each coloured by its `shade`), cells (the same in a heat map, with x the row and y the column) and
    signed cells (a heat map in two colours).
    """

    kind: str
    x: Array
    y: Array
    lower: Array | None = None
    upper: Array | None = None
    label: str | None = None
    colour: int = 0  # in the palette; -1 is grey
    shade: Array | None = None  # for shades, in SDs from zero; for cells, from 0 up; for signed cells, from -1 to 1
    names: Sequence[str] = ()  # to write beside its points or arrows; an empty one is left out


class Panel(NamedTuple):
    title: str | None
    series: list[Series]
    categories: list[str] | None = None  # the names of x = 0, 1, ...
    guides: tuple[float, ...] = ()  # values of y to rule off
    marks: tuple[tuple[float, float, str], ...] = ()  # points to label
    columns: list[str] | None = None  # of a heat map: the names of y = 0, 1, ...


class Plot(NamedTuple):
    name: str  # its key in the registry of plots, and the start of its file's name
    term: str | None  # tells apart several plots of one name
    title: str
    x_label: str
    y_label: str
    panels: list[Panel]
    caption: str = ""
    legend: str | None = None  # the legend's title; with one, the series of a panel stand side by side
    sideways: bool = False  # x runs down the page, for long category names
    separate_scales: bool = False  # panels do not share their axes
    lettered: bool = False  # the marks are letters that group means, and not the names of outliers
    logarithmic: bool = False  # the axis of the values is, as for ratios
    is_map: bool = False  # a unit is as long across as it is up, and both axes pass through zero

    def texts(self) -> list[str]:
        found = [self.title, self.x_label, self.y_label, self.caption, self.legend]
        for panel in self.panels:
            found += [panel.title, *(panel.categories or ()), *(panel.columns or ())]
            found += [text for series in panel.series for text in (series.label, *series.names)]
            found += [text for _, _, text in panel.marks]
        return [text for text in found if text]


def heat_map_width(plot: Plot) -> float:
    """Return the inches that its names and cells need. Several panels stand in two columns, if they are narrow."""
    first = plot.panels[0]
    assert first.categories and first.columns
    longest_text = max((len(text) for panel in plot.panels for _, _, text in panel.marks), default=2)
    cells = len(first.columns) * (_CELL + _DIGIT * longest_text)
    return _MARGIN + _LETTER * min(max(map(len, first.categories)), _LONGEST_NAME) + cells * heat_map_columns(plot)


def heat_map_columns(plot: Plot) -> int:
    return 2 if len(plot.panels) > 1 and len(plot.panels[0].columns or ()) <= _NARROW else 1
