"""Plots of who left a trial, and of the sensitivity analysis at its last time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.analyses.dropout.account import NAMES_OF_ASSUMPTIONS
from lmmcli.analyses.plots.marks import ACCENT, N_COLOURS, intervals
from lmmcli.plots import Panel, Plot, Series
from lmmcli.tables import is_null, records

_Row = dict[str, Any]


def _by(rows: Sequence[_Row], key: str) -> dict[str, list[_Row]]:
    found: dict[str, list[_Row]] = {}
    for row in rows:
        found.setdefault(row[key], []).append(row)
    return found


def dropout(context: Context) -> Iterator[Plot]:
    rows = records(context.tables.get("retention", {}))
    if not rows:
        return
    series = []
    for number, (level, of_level) in enumerate(_by(rows, "level").items()):
        shares = np.array([100 * row["share"] for row in of_level])
        series.append(Series("profile", np.arange(len(shares)), shares, shares, shares, level, number % N_COLOURS))
    panel = Panel(None, series, categories=list(_by(rows, "time")), guides=(100,))
    title = f"{context.response.label}: subjects who remained"
    caption = "A subject remains up to its last value."
    yield Plot("dropout", None, title, rows[0]["time_column"], "Remaining (%)", [panel], caption)


def _at_last_time(context: Context) -> list[_Row]:
    rows = records(context.tables.get("sensitivity", {}))
    return [row for row in rows if row["time"] == rows[-1]["time"] and not is_null(row["estimate"])]


def _caption(context: Context, rows: Sequence[_Row]) -> str:
    confidence = context.confidence(context.analyses["sensitivity"].confidence)
    return f"At the last time ({rows[0]['time']}), with {100 * confidence:g}% limits."


def forest(context: Context) -> Iterator[Plot]:
    """Yield the differences under each assumption. The plot of this name over several results is the overview's."""
    options = context.analyses.get("sensitivity")
    if not options or len(options.assumptions) < 2:
        return
    rows = [row for row in _at_last_time(context) if row["delta"] == options.first_delta]
    names = [NAMES_OF_ASSUMPTIONS[assumption] for assumption in options.assumptions]
    panels = [
        Panel(contrast, [intervals("intervals", range(len(names)), of_contrast)], names, guides=(0,))
        for contrast, of_contrast in _by(rows, "contrast").items()
    ]
    if panels:
        label = context.response.label
        caption = _caption(context, rows) + (f" Delta is {options.first_delta:g}." if options.first_delta else "")
        title = f"{label}: the difference under each assumption"
        yield Plot("forest", None, title, "", f"Difference in {label}", panels, caption, sideways=True)


def tipping(context: Context) -> Iterator[Plot]:
    points = {
        (row["assume"], row["contrast"]): row["delta"] for row in records(context.tables.get("tipping_points", {}))
    }
    if not points:
        return
    by_contrast = _by(sorted(_at_last_time(context), key=lambda row: row["delta"]), "contrast")
    for contrast, rows in by_contrast.items():
        panels = []
        for assumption, of_assumption in _by(rows, "assume").items():
            band = intervals("band", [row["delta"] for row in of_assumption], of_assumption)
            panel = Panel(NAMES_OF_ASSUMPTIONS[assumption], [band, band._replace(kind="line")], guides=(0,))
            if not is_null(delta := points[assumption, contrast]):
                point = Series("points", np.array([delta]), np.zeros(1), colour=ACCENT, names=[f"{delta:.3g}"])
                panel.series.append(point)
            panels.append(panel)
        label = context.response.label
        caption = f"{_caption(context, rows)} A point marks the delta at which significance is lost."
        title = f"{label}: {contrast} against delta"
        term = contrast if len(by_contrast) > 1 else None
        yield Plot("tipping", term, title, "Delta, added after dropout", f"Difference in {label}", panels, caption)
