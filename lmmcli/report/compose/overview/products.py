"""The products over all attributes: their map, and their profiles."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lmmcli.analyses.pivots import Cell, pivoted
from lmmcli.analyses.plots.marks import BIPLOT_CAPTION, N_COLOURS, NAMED_DOWN, biplot_panel
from lmmcli.analyses.sensory.product_map import MAP, PROFILE
from lmmcli.arrays import Array
from lmmcli.batch.results import Result, Results
from lmmcli.errors import listing
from lmmcli.plots import Panel, Plot, Series
from lmmcli.report.compose.grid import grid
from lmmcli.report.compose.overview.exhibit import Exhibit
from lmmcli.report.compose.style import Style
from lmmcli.tables import records

_Row = dict[str, Any]
_AXES_IN_TABLES = 3
_MOST_PROFILES = 4 * N_COLOURS  # products, in panels of one for each colour


def of_map(results: Results, style: Style) -> Iterator[Exhibit]:
    by_group: dict[str | None, list[_Row]] = {}
    for row in records(results.overall.get(MAP.name, {})):
        by_group.setdefault(row["by"], []).append(row)
    for where, rows in by_group.items():
        term = results.spec.chosen_analyses()["map"].term
        title = style.labels(f"Map of {term}" + (f", {where}" if where else ""))
        on_map = {row["name"] for row in rows if row["kind"] == "loading"}
        left_out = [one.response for one in results.results if one.where == where and one.response not in on_map]
        notes = [f"Left out: {listing(map(style.labels, left_out))}."] if left_out else []
        axes = [f"Axis {row['axis']} ({row['value']:.0%})" for row in rows if row["kind"] == "explained"]
        scores = [Cell(row["name"], axes[row["axis"] - 1], row["value"]) for row in rows if row["kind"] == "score"]
        loadings = [
            Cell(style.labels(row["name"]), axes[row["axis"] - 1], row["value"])
            for row in rows
            if row["kind"] == "loading"
        ]
        views = [
            pivoted(
                f"{title}: {kind}",
                heading,
                [cell for cell in cells if cell.column in axes[:_AXES_IN_TABLES]],
                notes,
                of=MAP,
            )
            for kind, heading, cells in (("scores", term, scores), ("loadings", "Response", loadings))
        ]
        plot = None
        if len(axes) > 1:
            panel = biplot_panel(*_first_two_axes(scores, len(axes)), *_first_two_axes(loadings, len(axes)))
            plot = Plot("map", where, title, axes[0], axes[1], [panel], " ".join([BIPLOT_CAPTION, *notes]), is_map=True)
        tables = [grid(view._replace(decimals=2), style) for view in views]
        yield Exhibit("means", tables, plot, plot_has_all=True)


def _first_two_axes(cells: list[Cell], n_axes: int) -> tuple[list[str], Array]:
    values = np.array([cell.value for cell in cells]).reshape(n_axes, -1).T
    return [cell.row for cell in cells[: len(values)]], values[:, :2]


def of_profiles(results: Results, style: Style) -> Iterator[Exhibit]:
    """Yield them for the term of `map`. Without one they are drawn on request, for the first factor with LS-means."""
    options = results.spec.chosen_analyses().get("map")
    if not options and "profile" not in (getattr(results.spec.output.plot_options(), "which", None) or ()):
        return
    by_group: dict[str | None, dict[str, list[_Row]]] = {}
    for result in results.results:
        if rows := _means(result):
            by_group.setdefault(result.where, {})[style.labels(result.response)] = rows
    for where, by_response in by_group.items():
        first = next(iter(by_response.values()))[0]
        term = options.term if options else first["term"]
        levels = list(dict.fromkeys(row["level"] for rows in by_response.values() for row in rows))
        if not 1 < len(by_response) <= NAMED_DOWN or len(levels) > _MOST_PROFILES:
            continue
        column = "back_estimate" if "back_estimate" in first else "estimate"
        series = []
        for number, level in enumerate(levels):
            found = [
                next((row[column] for row in rows if row["level"] == level), None) for rows in by_response.values()
            ]
            y = np.array(found, float)
            series.append(Series("profile", np.arange(len(y)), y, y, y, level, number % N_COLOURS))
        names = list(by_response)
        plots = [series[start : start + N_COLOURS] for start in range(0, len(series), N_COLOURS)]
        for number, some in enumerate(plots, start=1):
            which = ", ".join(filter(None, [where, f"part {number}" if len(plots) > 1 else ""]))
            title = style.labels(f"Profiles of {term}" + (f", {which}" if which else ""))
            quantity = "LS-mean, transformed back" if column == "back_estimate" else "LS-mean"
            yield Exhibit(
                "means",
                plot=Plot("profile", which or None, title, "", quantity, [Panel(None, some, names)], sideways=True),
            )


def _means(result: Result) -> list[_Row]:
    if PROFILE.name in result.tables:
        return records(result.tables[PROFILE.name])
    rows = [
        row
        for row in records(result.tables.get("lsmeans", {}))
        if row["level"] and not (row["by"] or row["at"] or row["slope"])
    ]
    return [row for row in rows if row["term"] == rows[0]["term"] and not row.get("category")]
