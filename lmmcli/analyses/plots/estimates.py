"""Plots of means and differences, drawn from the same rows as their tables."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.analyses.means.differences.tables import DifferenceOptions, is_adjusted, reported_differences
from lmmcli.analyses.means.family import NAMES_OF_ADJUSTMENTS
from lmmcli.analyses.means.lsmeans.tables import reported_means
from lmmcli.analyses.means.margins import margin_value
from lmmcli.analyses.means.scales import SCALE_IN_TITLE, modelled
from lmmcli.analyses.means.transforms import gives_ratios, log_base, original_scale
from lmmcli.analyses.plots.marks import ACCENT, GREY, NAMED_DOWN, intervals
from lmmcli.analyses.points import describe
from lmmcli.plots import Panel, Plot
from lmmcli.tables import concat, records

_MOST_LINES = 7  # the colours of the palette
_MOST_PANELS = 20
_MOST_UPRIGHT = 20  # levels along an axis; with more, the plot lies on its side
_MOST_NAMED = 3 * NAMED_DOWN
_MOST_MARKED = 8  # values of a covariate; more become a line in a band
_MOST_PAIRS = 50  # that a page can name

_Row = dict[str, Any]
_Level = str | float


class _Columns(NamedTuple):
    """The columns of a table that give a point and its limits."""

    centre: str
    lower: str
    upper: str


_MEANS = _Columns("estimate", "lower", "upper")
_BACK_TRANSFORMED = _Columns("back_estimate", "back_lower", "back_upper")
_DIFFERENCES = _Columns("estimate", "lower_adjusted", "upper_adjusted")
_RATIOS = _Columns("ratio", "ratio_lower", "ratio_upper")


class _Placement(NamedTuple):
    """Where the variables of a table of means go."""

    axis: str
    positions: dict[_Level, int]  # along the axis
    line: str | None
    panels: list[str]

    @property
    def is_numeric(self) -> bool:
        """The axis has several values of a covariate, each at its own place."""
        return len(self.positions) > 1 and not any(isinstance(level, str) for level in self.positions)

    @property
    def is_band(self) -> bool:
        return self.is_numeric and len(self.positions) > _MOST_MARKED

    @property
    def sideways(self) -> bool:
        return len(self.positions) > _MOST_UPRIGHT and not self.is_numeric

    def x(self, row: _Row) -> float:
        level = row["cell"][self.axis]
        return level if self.is_numeric else self.positions[level]


def means(context: Context) -> Iterator[Plot]:
    by_term: dict[tuple[int, str], list[_Row]] = {}
    for request, part, table in context.shared(reported_means):
        rows = records(table)
        if part.category is not None:
            rows = [row | {"cell": row["cell"] | {context.response.label: part.category}} for row in rows]
        by_term.setdefault((request, part.label), []).extend(rows)
    for (_, term), rows in by_term.items():
        if rows[0]["cell"]:  # the grand mean alone makes no plot
            yield _means_of_term(context, term, rows)


def _means_of_term(context: Context, term: str, rows: list[_Row]) -> Plot:
    layout = _lay_out(rows, term)
    slope = rows[0]["slope"]
    is_back_transformed = _BACK_TRANSFORMED.centre in rows[0]
    columns = _BACK_TRANSFORMED if is_back_transformed else _MEANS
    by_panel: dict[str | None, list[_Row]] = {}
    for row in rows:
        title = describe({name: row["cell"][name] for name in layout.panels})
        by_panel.setdefault(title, []).append(row)
    panels = [_panel_of_means(title, by_panel[title], layout, columns) for title in list(by_panel)[:_MOST_PANELS]]
    caption = f"With {100 * rows[0]['confidence']:g}% confidence limits."
    if panels[0].marks:
        caption += " Means that share a letter do not differ significantly."
    if len(by_panel) > _MOST_PANELS:
        caption += f" The first {_MOST_PANELS} of {len(by_panel)} panels."
    response = _quantity(context, on_link=not is_back_transformed and rows[0]["scale"] == "link")
    name = response if context.candidate.distribution.is_gaussian else context.response.label
    title = f"{name}: slopes in {slope} for {term}" if slope else f"{name}: LS-means of {term}"
    return Plot(
        name="means",
        term=f"{term} slope {slope}" if slope else term,
        title=SCALE_IN_TITLE(title, rows[0]["scale"]),
        x_label=layout.axis,
        y_label=f"Change in {response} for one unit of {slope}" if slope else response.removeprefix("the "),
        panels=panels,
        caption=caption,
        legend=layout.line,
        sideways=layout.sideways,
        lettered=True,
    )


def _quantity(context: Context, on_link: bool) -> str:
    """Return the name of what a mean is of."""
    distribution, label = context.candidate.distribution, context.response.label
    if on_link:
        return modelled(context).label
    if distribution.response in ("events", "categories"):
        event = context.designs.outcomes.event
        return f"the probability of {label} = {event}" if event else f"the probability of {label}"
    return original_scale(context.response.node) if distribution.response == "numbers" else label


def _lay_out(rows: list[_Row], term: str) -> _Placement:
    """Decide where each variable of a table of means goes in its plot.

    The variable with most values runs along the axis, the next one makes lines, and the rest make panels. A
    factor that is compared within slices is never among those, so its levels share each panel.

    A covariate with several values takes the axis before any factor does.
    """
    levels = {name: list(dict.fromkeys(row["cell"][name] for row in rows)) for name in rows[0]["cell"]}
    fewest_levels_first = sorted(levels, key=lambda name: len(levels[name]))
    covariates = [
        name for name in fewest_levels_first if len(levels[name]) > 1 and not isinstance(levels[name][0], str)
    ]
    axis = (covariates or fewest_levels_first)[-1]
    others = [name for name in reversed(fewest_levels_first) if name != axis]
    if term in others and len(levels[term]) > _MOST_LINES and not covariates:
        axis, others = term, [axis, *(name for name in others if name != term)]
    others.sort(key=lambda name: name != term)
    line = next((name for name in others if 1 < len(levels[name]) <= _MOST_LINES), None)
    along_axis = levels[axis]
    if len(along_axis) > _MOST_UPRIGHT and not others and not covariates:
        # A long list reads best from the highest mean down.
        ranked = sorted(rows, key=lambda row: -np.nan_to_num(row["estimate"], nan=-np.inf))
        along_axis = [row["cell"][axis] for row in ranked]
    positions = {level: position for position, level in enumerate(along_axis)}
    return _Placement(axis, positions, line, [name for name in others if name != line])


def _panel_of_means(title: str | None, rows: list[_Row], layout: _Placement, columns: _Columns) -> Panel:
    by_line: dict[str | None, list[_Row]] = {}
    for row in rows:
        label = _text(row["cell"][layout.line]) if layout.line else None
        by_line.setdefault(label, []).append(row)
    kind = "profile" if (layout.line or layout.is_numeric) and not layout.sideways else "intervals"
    series = []
    for colour, (label, line) in enumerate(by_line.items()):
        line = sorted(line, key=layout.x) if layout.is_numeric else line
        drawn = intervals(kind, [layout.x(row) for row in line], line, columns)._replace(colour=colour)
        if layout.is_band:
            series += [drawn._replace(kind="band"), drawn._replace(kind="line", label=label)]
        else:
            series.append(drawn._replace(label=label))
    is_named = len(layout.positions) <= _MOST_NAMED and not layout.is_numeric
    categories = [_text(level) for level in layout.positions] if is_named else None
    lettered = [] if layout.line or layout.is_numeric else [row for row in rows if row.get("letters")]
    marks = tuple((layout.x(row), row[columns.upper], row["letters"]) for row in lettered)
    return Panel(title, series, categories, marks=marks)


def _text(level: _Level) -> str:
    return level if isinstance(level, str) else f"{level:g}"


def differences(context: Context) -> Iterator[Plot]:
    for request, tables in context.shared(reported_differences):
        rows = [row for row in records(concat(tables, [])) if np.isfinite(row["estimate"])]
        if rows:
            yield _differences_of_request(context, request, rows)


def _differences_of_request(context: Context, request: DifferenceOptions, rows: list[_Row]) -> Plot:
    alpha = 1 - rows[0]["confidence"]
    as_ratios = request.back_transform and gives_ratios(modelled(context).node)
    margin = rows[0]["margin"]
    null = log_base(modelled(context).node) ** margin if as_ratios else margin
    adjust = rows[0]["adjust"] if is_adjusted(rows) else "none"
    method = "unadjusted" if adjust == "none" else f"adjusted by {NAMES_OF_ADJUSTMENTS.get(adjust, adjust)}"
    if margin:
        method += f", for tests against the margin {null:.3g}"
    caption = f"With {100 - 100 * alpha:g}% limits and p values, {method}."
    if adjust in ("holm", "fdr"):
        caption += " The limits are Bonferroni's."

    if len(rows) > _MOST_PAIRS:
        n_significant = sum(1 for row in rows if row["p_adjusted"] < alpha)
        caption += f" The {_MOST_PAIRS} with the smallest p, of {len(rows):,}; {n_significant:,} are significant."
        rows = sorted(_clearest(rows), key=lambda row: -row["estimate"])
    shown = dict(enumerate(rows))
    names = [_pair_name(row, "/" if as_ratios else "-") for row in rows]

    series = []
    for significant, label, colour in ((True, f"p < {alpha:.3g}", ACCENT), (False, f"p \u2265 {alpha:.3g}", GREY)):
        chosen = {x: row for x, row in shown.items() if (row["p_adjusted"] < alpha) == significant}
        if chosen:
            columns = _RATIOS if as_ratios else _DIFFERENCES
            marks = intervals("intervals", list(chosen), list(chosen.values()), columns)
            series.append(marks._replace(label=label, colour=colour))

    guides: tuple[float, ...] = (null,)
    if request.equivalence:
        guides = tuple(map(margin_value, request.equivalence))
        caption += " The dashed lines are the limits of equivalence."

    term = rows[0]["term"]
    quantity = f"the slope in {rows[0]['slope']}" if rows[0]["slope"] else _quantity(context, request.scale == "link")
    title = f"{context.response.label}: differences of {term}"
    return Plot(
        name="differences",
        term=request.name or term,
        title=f"{title} ({request.name})" if request.name else title,
        x_label=term,
        y_label=("Odds ratio" if context.candidate.distribution.link == "logit" else "Ratio")
        if as_ratios
        else f"Difference in {quantity}",
        panels=[Panel(None, series, names, guides=guides)],
        caption=caption,
        sideways=True,
    )


def _clearest(rows: list[_Row]) -> list[_Row]:
    """Return the few rows with the smallest p. Adjusted p values tie at 1, so the plain ones rank them."""
    return sorted(rows, key=lambda row: np.nan_to_num(row["p"], nan=1))[:_MOST_PAIRS]


def _pair_name(row: _Row, operator: str) -> str:
    pair = row["contrast"] if row["level1"] is None else f"{row['level1']} {operator} {row['level2']}"
    within = ", ".join(filter(None, [row["at"], row["by"], row.get("category")]))
    return f"{within}: {pair}" if within else pair
