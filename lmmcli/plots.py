"""Plot descriptions: what analyses hand to the code that draws."""

from typing import NamedTuple

from lmmcli.arrays import Array


class Series(NamedTuple):
    """Marks of one kind: points, intervals (points with limits), line, band (between limits) or guide (a thin line)."""

    kind: str
    x: Array
    y: Array
    lower: Array | None = None
    upper: Array | None = None
    label: str | None = None
    colour: int = 0  # in the palette; -1 is grey


class Panel(NamedTuple):
    title: str | None
    series: list[Series]
    categories: list[str] | None = None  # the names of x = 0, 1, ...
    guides: tuple[float, ...] = ()  # values of y to rule off
    marks: tuple[tuple[float, float, str], ...] = ()  # points to label


class Plot(NamedTuple):
    name: str
    term: str | None
    title: str
    x_label: str
    y_label: str
    panels: list[Panel]
    caption: str = ""
    legend: str | None = None
    sideways: bool = False  # x runs down the page, for long category names
    own_scales: bool = False  # panels do not share their axes
