"""A panel's assessors over all attributes: their performance, where each needs training, and their use of the scale."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.account import joined
from lmmcli.analyses.plots.marks import GREY, MOST_ASSESSORS, heat_map
from lmmcli.arrays import Array
from lmmcli.batch.results import Results
from lmmcli.errors import printable
from lmmcli.plots import Panel, Plot, Series
from lmmcli.report.compose.grid import TextTable
from lmmcli.report.compose.overview.exhibit import Exhibit, by_result, result_names
from lmmcli.report.compose.overview.tests import cell_text, meaning_of_stars, with_room_for_stars
from lmmcli.report.compose.style import Style
from lmmcli.tables import is_null, records

# The rules for training. They point to what stands out, and are no tests.
_CLEAR_AGREEMENT = 0.5  # of the median assessor, on an attribute that the panel can judge
_POOR_AGREEMENT = 0.2
_CLEAR_P, _POOR_P = 0.05, 0.2  # of the median assessor's test of the products, and of one who fails where that succeeds
_NOISY = 2  # times the median assessor's residual SD
_RULES = (
    f"Disagrees: an agreement below {_POOR_AGREEMENT}, where the median is at least {_CLEAR_AGREEMENT}. Does not "
    f"discriminate: p above {_POOR_P}, where the median is below {_CLEAR_P}. Repeats poorly: a residual SD over "
    f"{_NOISY} times the median."
)
_TITLES = {
    "f": "Discrimination (F)",
    "repeatability": "Repeatability (residual SD)",
    "agreement": "Agreement (correlation)",
    "offset": "Offset from the others",
}


def _by_assessor(results: Results, table: str, *columns: str) -> tuple[list[str], list[Array]]:
    """Return the assessors, and each column as (results, assessors) with NaN for a gap."""
    rows = [{row["assessor"]: row for row in records(result.tables.get(table, {}))} for result in results.results]
    assessors = list(dict.fromkeys(name for of_result in sorted(rows, key=len, reverse=True) for name in of_result))
    values = [[[one.get(name, {}).get(column) for name in assessors] for one in rows] for column in columns]
    return assessors, [np.array(of_column, float) for of_column in values]


def of_assessors(results: Results, style: Style) -> Iterator[Exhibit]:
    assessors, (p, *values) = _by_assessor(results, "panel", "p", *_TITLES)
    if assessors:
        measures = dict(zip(_TITLES, values))
        yield Exhibit("assessors", [_training(result_names(results, style), assessors, p, measures)])
        if len(assessors) <= MOST_ASSESSORS:
            yield _performance(results, style, assessors, p, measures)
        yield Exhibit("assessors", plot=_profiles(results, assessors))
    assessors, (slopes, p) = _by_assessor(results, "scaling_slopes", "estimate", "p")
    if assessors:
        yield Exhibit("assessors", [_scaling(assessors, slopes, p < 1 - results.spec.confidence)])


def _medians(values: Array) -> Array:
    """Return each result's, over the assessors that have a value."""
    return np.array([[np.nan if np.isnan(row).all() else np.nanmedian(row)] for row in values])


def _training(attributes: list[str], assessors: list[str], p: Array, measures: dict[str, Array]) -> TextTable:
    agreement, sd = measures["agreement"], measures["repeatability"]
    faults = {
        "disagrees on": (agreement < _POOR_AGREEMENT) & (_medians(agreement) >= _CLEAR_AGREEMENT),
        "does not discriminate on": (p > _POOR_P) & (_medians(p) < _CLEAR_P),
        "gives every sample one score on": (sd == 0) & np.isnan(agreement) & (_medians(sd) > 0),
        "repeats poorly on": (sd > _NOISY * _medians(sd)) & (_medians(sd) > 0),
    }
    has_scores = ~np.isnan(measures["offset"])
    faults["has no scores on"] = ~has_scores & has_scores.any(axis=1, keepdims=True)
    has_no_replicates = np.asarray(np.isnan(sd).all(axis=0)) & ~np.isnan(sd).all()
    rows = []
    for j, assessor in enumerate(assessors):
        found = [f"{words} {joined(np.array(attributes)[at[:, j]])}" for words, at in faults.items() if at[:, j].any()]
        if has_no_replicates[j]:
            found.append("has no replicates, so only agreement was judged")
        rows.append((printable(assessor), "; ".join(found) or "nothing stands out"))
    if len(rows) > MOST_ASSESSORS:
        rows = [row for row in rows if row[1] != "nothing stands out"]
    return TextTable("Where each assessor needs training", ["Assessor", "Finding"], rows, [False, False], [_RULES])


def _performance(results: Results, style: Style, assessors: list[str], p: Array, measures: dict[str, Array]) -> Exhibit:
    tables, panels = [], []
    for name, values in measures.items():
        if np.isnan(values).all():
            continue
        texts = [[_cell(name, *of_cell) for of_cell in zip(*of_result)] for of_result in zip(values, p)]
        if name == "f":
            texts = [[with_room_for_stars(text) for text in row] for row in texts]
        notes = [meaning_of_stars("p")] if name == "f" else []
        tables.append(
            by_result(
                results,
                style,
                f"Each assessor: {_TITLES[name][0].lower()}{_TITLES[name][1:]}",
                assessors,
                texts,
                *notes,
            )
        )
        panels.append(_heat_map(name, tables[-1], values))
    caption = (
        "Darker is larger; blue is positive, and red negative. Repeatability and offset are shaded within each row."
    )
    if not np.isnan(p).all():
        caption += f" {meaning_of_stars('p')}"
    plot = Plot("panel", "performance", "Performance of each assessor", "", "", panels, caption, sideways=True)
    return Exhibit("assessors", tables, plot if panels else None, plot_has_all=True)


def _cell(name: str, value: float, p: float) -> str:
    if name == "f":
        return cell_text({"kept": None, "statistic": value, "p": p}, "p", decimals=1)
    return "" if is_null(value) else f"{value:z.2f}"


def _heat_map(name: str, table: TextTable, values: Array) -> Panel:
    if name == "f":
        shades = np.log(np.maximum(values, 1))
    elif name == "agreement":
        shades = values
    else:  # attributes differ in their units
        largest = np.fmax.reduce(np.abs(values), axis=1, keepdims=True)
        shades = values / np.where(largest > 0, largest, 1)
    names, is_signed = [row[0] for row in table.rows], name in ("agreement", "offset")
    panel = heat_map(names, table.header[1:], shades, lambda i, j: table.rows[i][1 + j].strip(), is_signed)
    return panel._replace(title=_TITLES[name])


def _profiles(results: Results, assessors: list[str]) -> Plot:
    """Return each assessor's product means against the others', with all attributes together."""
    pairs: dict[str, list[Array]] = {assessor: [] for assessor in assessors[:MOST_ASSESSORS]}
    for result in results.results:
        rows = [row for row in records(result.tables.get("panel_means", {})) if not is_null(row["others"])]
        spread = np.std([row["mean"] for row in rows] or [0]) or 1
        for assessor, found in pairs.items():
            means = np.array([(row["others"], row["mean"]) for row in rows if row["assessor"] == assessor])
            if len(means):
                found.append((means - means.mean(axis=0)) / spread)
    panels = []
    for assessor, found in pairs.items():
        x, y = np.concatenate([np.zeros((0, 2)), *found]).T
        ends = np.array([x.min(initial=0), x.max(initial=0)])
        panels.append(Panel(assessor, [Series("guide", ends, ends, colour=GREY), Series("points", x, y)]))
    caption = (
        "A point is one product on one attribute, centred, and in the attribute's SDs. An assessor who agrees lies "
        "along the line; one who uses less of the scale, along a flatter one."
    )
    if len(assessors) > MOST_ASSESSORS:
        caption += f" The first {MOST_ASSESSORS} of {len(assessors):,} assessors."
    title = "Each assessor's product profile against the panel's"
    return Plot("panel", "profiles", title, "Mean of the other assessors", "The assessor's mean", panels, caption)


def _scaling(assessors: list[str], slopes: Array, is_significant: Array) -> TextTable:
    rows = []
    for assessor, own, differs in zip(assessors, slopes.T, is_significant.T):
        known = own[~np.isnan(own)]
        summary = [f"{value:z.2f}" for value in np.quantile(known, [0.5, 0, 1])] if len(known) else [""] * 3
        counts = (str(np.count_nonzero(differs & side)) for side in (own > 1, own < 1))
        rows.append((printable(assessor), *summary, *counts))
    header = ["Assessor", "Median slope", "Min.", "Max.", "Clearly above 1", "Clearly below 1"]
    note = "A slope above 1 spreads the products more than the panel does. The counts are of significant results."
    return TextTable("Each assessor's scaling, over the results", header, rows, [False] + [True] * 5, [note])
