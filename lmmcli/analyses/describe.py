"""What was observed, before any model: the response in each cell of some factors, and who remained at each visit."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from lmmcli import limits
from lmmcli.analyses.account import Account, Run, View, without
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.dropout.schedule import BorrowedRows, Schedule, has_visits
from lmmcli.analyses.pivots import Cell, pivoted
from lmmcli.analyses.points import number_of
from lmmcli.analyses.requests import find_factors, unless_dropped
from lmmcli.arrays import Array
from lmmcli.design.names import cell_names
from lmmcli.design.random.effects import group_cells, grouping
from lmmcli.errors import DataError, SpecError, located
from lmmcli.formula.terms import Term, term_label
from lmmcli.options import Options
from lmmcli.tables import Declaration, Table, Tables, concat, repeated

DESCRIBE = Declaration(
    name="describe",
    title="The observed values",
    keys=("term", "level"),
    values=("cell", "n", "n_missing", "mean", "sd", "median", "min", "max"),
    on_request=("events", "trials", "share"),
    hidden=("cell",),
    rounding="table",
)
RETENTION = Declaration(
    name="retention",
    title="Subjects who remained at each visit",
    keys=("level", "time"),
    values=("n_subjects", "n_remaining", "n_observed", "share", "time_column"),
    plots=("dropout",),
)

_Cell = tuple[str, ...]


class DescribeOptions(Options, frozen=True, kw_only=True):
    """Counts and plain summaries of the response, for the cells of `terms`; by default, of each term of factors."""

    terms: tuple[str, ...] | None = None


def validate(outline: Outline, options: DescribeOptions) -> None:
    for term in _terms(outline, options):
        if math.prod(outline.frame.factor(variable).size for variable in term) > limits.TABLE_ROWS:
            raise SpecError(f"{term_label(term)} has over {limits.TABLE_ROWS:,} cells. Name smaller terms.", "terms")


def _terms(outline: Outline, options: DescribeOptions) -> list[Term]:
    if options.terms is None:
        coding = outline.original_design.coding
        return [term for term in coding.effects.terms if not coding.covariates(term)] or [()]
    terms = []
    for position, text in enumerate(options.terms):
        with unless_dropped(outline, "describe"), located("terms", position):
            terms.append(find_factors(outline, text))
    return list(dict.fromkeys(terms))


def run(context: Context, options: DescribeOptions) -> Tables:
    terms = _terms(context, options)
    schedule = _schedule(context)
    tables = {DESCRIBE.name: concat([_described(context, term, schedule) for term in terms], DESCRIBE.columns)}
    if schedule:
        tables[RETENTION.name] = _retention(context, schedule, terms)
    return tables


def _schedule(context: Context) -> Schedule | None:
    """Return the planned visits, if there are such: the subjects share a few times, whose order is known."""
    if not has_visits(context):
        return None
    try:
        schedule = Schedule(context)
    except (SpecError, DataError):
        return None
    return None if schedule.has_repeats else schedule


def _cells(context: Context, term: Term, sources: Mapping[str, Array], size: int) -> list[_Cell]:
    """Return the levels of each of some rows. A gap is an empty text."""
    rows = BorrowedRows(context, sources, size)
    return list(zip(*(rows.labels(variable).tolist() for variable in term))) if term else [()] * size


def _planned_cells(context: Context, term: Term, schedule: Schedule | None) -> list[_Cell]:
    """Return the cell of each row that might have had a value. A missed visit counts, even without a row."""
    names = [name for variable in term for name in variable.names]
    if schedule:
        sources = {name: schedule.planned_rows(name) for name in names}
        known = {name: rows for name, rows in sources.items() if rows is not None}
        if len(known) == len(sources):
            return _cells(context, term, known, schedule.fitted.size)
    return _cells(context, term, dict.fromkeys(names, context.frame.pool), len(context.frame.pool))


def _described(context: Context, term: Term, schedule: Schedule | None) -> Table:
    codes, size = grouping(context.frame, term) if term else (np.zeros(context.frame.n, np.intp), 1)
    rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=size))[:-1])
    found = dict(zip(group_cells(context.frame, term) if term else [()], rows_of))
    planned = Counter(cell for cell in _planned_cells(context, term, schedule) if all(cell))
    cells = [*found, *(cell for cell in planned if cell not in found)]
    rows_of = [found.get(cell, np.zeros(0, np.intp)) for cell in cells]

    trials = np.broadcast_to(context.designs.outcomes.trials, context.frame.n)
    values = _as_numbers(context) / trials
    table: Table = {
        **repeated(len(cells), term=term_label(term) if term else "1"),
        "level": [name or None for name in cell_names(cells)],
        "cell": [dict(zip((variable.label for variable in term), cell)) for cell in cells],
        "n": [len(rows) for rows in rows_of],
        "n_missing": [max(planned[cell] - len(rows), 0) for cell, rows in zip(cells, rows_of)],
    }
    table |= dict(
        zip(("mean", "sd", "median", "min", "max"), np.transpose([_summary(values[rows]) for rows in rows_of]))
    )
    if context.settings.distribution.response == "events":
        events, totals = (np.array([round(of[rows].sum()) for rows in rows_of]) for of in (context.observed, trials))
        table |= {"events": events, "trials": totals, "share": events / totals}
    return table


def _as_numbers(context: Context) -> Array:
    """Return the response. Ordered categories count as the numbers that they spell, and words have none."""
    categories = context.designs.outcomes.categories
    if not categories:
        return context.observed
    return np.array([number_of(category) for category in categories])[context.observed.astype(np.intp)]


def _summary(values: Array) -> list[float]:
    if not len(values):
        return [np.nan] * 5
    sd = values.std(ddof=1) if len(values) > 1 else np.nan
    return [values.mean(), sd, float(np.median(values)), values.min(), values.max()]


def _retention(context: Context, schedule: Schedule, terms: list[Term]) -> Table:
    """Return it for the subjects' own factors in the last term that also has the time, or else for all together."""
    data = context.frame.variables.data
    time = data.position(schedule.time_name)
    groups: Term = ()
    for term in terms:
        own = tuple(one for one in term if all(schedule.of_subjects(name) is not None for name in one.names))
        if own and any(time in map(data.position, variable.names) for variable in term):
            groups = own
    names = [name for variable in groups for name in variable.names]
    sources = {name: own_rows for name in names if (own_rows := schedule.of_subjects(name)) is not None}
    cells = _cells(context, groups, sources, len(schedule.subjects))
    in_order = [*(group_cells(context.frame, groups) if groups else []), *cells]
    levels = [cell for cell in dict.fromkeys(in_order) if all(cell)]
    rows = []
    for name, level in zip(cell_names(levels), levels):
        is_in = np.array([cell == level for cell in cells])
        remaining, observed = (of[is_in].sum(axis=0).tolist() for of in (~schedule.has_left, schedule.is_observed))
        n = int(is_in.sum())
        rows += [
            (name or None, time, n, stay, seen, stay / n, schedule.time_name)
            for time, stay, seen in zip(schedule.times, remaining, observed)
        ]
    return RETENTION.from_rows(rows)


def account(run: Run, options: DescribeOptions) -> Account:
    table = run.tables.get(DESCRIBE.name, {})
    if "events" in table:
        table = without(table, "mean", "sd", "median", "min", "max")
        table = without(table, "trials") if list(table["trials"]) == list(table["n"]) else table
    if not any(table.get("n_missing", ())):
        table = without(table, "n_missing")
    views = [View(DESCRIBE, table)]
    if rows := run.rows(RETENTION):
        cells = [
            Cell(
                row["time"],
                f"{row['level'] or 'All'} (n = {row['n_subjects']})",
                f"{row['n_remaining']} ({row['share']:.0%})",
            )
            for row in rows
        ]
        note = (
            "A subject remains up to its last value, even if it missed a visit before. As in the fit, a row that "
            "lacks a covariate counts as missed."
        )
        views.append(pivoted(RETENTION.title, rows[0]["time_column"], cells, [note], of=RETENTION))
    return Account([], views)


ANALYSIS = Analysis(
    options=DescribeOptions, run=run, tables=(DESCRIBE, RETENTION), validate=validate, part="observed", account=account
)
