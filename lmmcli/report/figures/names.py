"""Write the names of points where they cover least. Lengths are in points."""

from typing import Any

import numpy as np

from lmmcli.arrays import Array
from lmmcli.plots import Panel
from lmmcli.report.figures.panels import PALETTE, shortened

_SIZE = 8
_DISTANCES = (4, 12, 22, 34)  # from a point to the edge of its name
_NEEDS_LEADER = 10  # a name further away is joined to its point by a line
_ANGLES = np.arange(16) * np.pi / 8
_DOT = 3  # half the width of a point
_POINTS_PER_INCH = 72

# Costs, in square points of covered text.
_COST_OF_DISTANCE = 1.0  # for each point
_COST_OF_INWARDS = 3.0  # of a name that lies on the origin's side of its point
_COST_OF_OUTSIDE = 5.0  # for each square point beyond the axes


def write_names(axes: Any, panel: Panel) -> None:
    """The figure must have its final layout. Each name in turn takes the cheapest of some places around its point."""
    scale = _POINTS_PER_INCH / axes.figure.dpi
    frame = np.array(axes.bbox.extents) * scale
    origin = axes.transData.transform((0, 0)) * scale
    places = [axes.transData.transform(np.column_stack([series.x, series.y])) * scale for series in panel.series]
    everywhere = np.concatenate(places)
    taken = np.hstack([everywhere - _DOT, everywhere + _DOT])  # each box is left, bottom, right, top
    for series, of_series in reversed(list(zip(panel.series, places))):
        colour = PALETTE[series.colour]
        for name, x, y, place in zip(series.names, series.x, series.y, of_series):
            if not name:
                continue
            style = {"size": _SIZE, "color": colour, "ha": "center", "va": "center", "in_layout": False}
            probe = axes.text(0, 0, shortened(name, 24), **style)
            half = np.array(probe.get_window_extent().size) * scale / 2
            probe.remove()
            offset, distance = _cheapest(place, half, place - origin, taken, frame)
            leader = {"arrowstyle": "-", "color": colour, "lw": 0.4, "shrinkA": 0} if distance > _NEEDS_LEADER else None
            axes.annotate(probe.get_text(), (x, y), offset, textcoords="offset points", arrowprops=leader, **style)
            taken = np.vstack([taken, np.concatenate([place + offset - half, place + offset + half])])


def _cheapest(place: Array, half: Array, outwards: Array, taken: Array, frame: Array) -> tuple[Array, float]:
    """Return the offset of the name's centre, and the distance to its edge. `half` is half its width and height."""
    directions = np.tile(np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]), (len(_DISTANCES), 1))
    distances = np.repeat(_DISTANCES, len(_ANGLES))
    to_edge = 1 / (np.abs(directions) / half).max(axis=1)
    offsets = directions * (distances + to_edge)[:, None]
    boxes = np.hstack([place + offsets - half, place + offsets + half])
    costs = _overlaps(boxes, taken).sum(axis=1) + _COST_OF_DISTANCE * distances
    costs += _COST_OF_OUTSIDE * (4 * half.prod() - _overlaps(boxes, frame[None])[:, 0])
    costs -= _COST_OF_INWARDS * directions @ outwards / (np.linalg.norm(outwards) or 1)
    best = costs.argmin()
    return offsets[best], float(distances[best])


def _overlaps(boxes: Array, others: Array) -> Array:
    """Return the area that each box shares with each of the others."""
    sides = np.minimum(boxes[:, None, 2:], others[:, 2:]) - np.maximum(boxes[:, None, :2], others[:, :2])
    return sides.clip(0).prod(axis=2)
