"""The tables and plots of one result: by the parts of a report, or as the user asked for them by name."""

from collections.abc import Iterator, Sequence
from typing import get_args

from lmmcli.analyses.account import Part, Run, View, distinct
from lmmcli.analyses.registry import ANALYSES
from lmmcli.analyses.summary.account import basic_views
from lmmcli.analyses.summary.tables import VARIANCE
from lmmcli.batch.results import Result, Results
from lmmcli.errors import printable
from lmmcli.inference.registry import title_of_tests
from lmmcli.plots import Plot
from lmmcli.report.compose.accounts import account_of
from lmmcli.report.compose.document import Block, Figures, Paragraph, Section
from lmmcli.report.compose.facts import fit_of
from lmmcli.report.compose.grid import TextTable, grid
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.compose.style import Style
from lmmcli.report.figures.pictures import Picture
from lmmcli.spec.tables import STATUS, TABLES, WARNINGS, analysis_of
from lmmcli.tables import length


def parts_of(results: Results, position: int, pictures: list[Picture], style: Style) -> dict[str, list[Block]]:
    """Return the tables of one result, each followed by its plots."""
    parts: dict[str, list[Block]] = {part: [] for part in get_args(Part)}
    result = results.results[position]
    if result.error:
        return parts
    views = _views(results, result)
    by_key = {(picture.plot.name, picture.plot.term): picture for picture in pictures if picture.result == position}
    in_place_of_tables = {view.drawn_as for view in views}
    unplaced = [
        picture
        for picture in pictures
        if picture.result == position and (picture.plot.name, picture.plot.term) not in in_place_of_tables
    ]
    for view in views:
        blocks = parts[view.part or "further"]
        if view.drawn_as and view.drawn_as in by_key:
            blocks.append(Figures([by_key[view.drawn_as]]))
            continue
        blocks.append(_grid(results, result, view, style))
        if following := [picture for picture in unplaced if picture.plot.name in view.declaration.plots]:
            blocks.append(Figures(following))
            unplaced = [picture for picture in unplaced if picture.plot.name not in view.declaration.plots]
    for part, blocks in parts.items():
        if rest := [picture for picture in unplaced if part_of_plot(picture.plot) == part]:
            blocks.append(Figures(rest))
    return parts


def part_of_plot(plot: Plot) -> Part:
    """Return the part of the report that holds the table which the plot follows.

    A plot that follows none shows the fit.
    """
    if plot.name in VARIANCE.plots:
        return "variances"
    for analysis in ANALYSES.values():
        if any(plot.name in table.plots for table in analysis.tables):
            return analysis.part
    return "means"


def _views(results: Results, result: Result) -> list[View]:
    run = Run(results.spec, result.tables, result.slices, is_alone=len(results.results) == 1)
    basic = basic_views(run)
    views = []
    for name, options in results.spec.chosen_analyses().items():
        views += account_of(name, run, options).views
    basic_details = [view for view in basic if view.part == "details"]
    views = [view for view in basic if view.part != "details"] + views + basic_details
    if not run.is_alone and not is_screen(len(results.results)):
        views = [view for view in views if not view.is_in_overview]
    return sorted((view for view in views if length(view.table)), key=lambda view: not view.leads)


def _grid(results: Results, result: Result, view: View, style: Style) -> TextTable:
    spec = results.spec
    ddf = title_of_tests(fit_of(result)["ddf"], spec.standard_errors)
    return grid(view, style, spec.confidence, ddf)


def named_tables(results: Results, names: Sequence[str]) -> Iterator[Block]:
    overall = [name for name in (*results.overall, STATUS.name, WARNINGS.name) if name in names]
    for name in overall:
        yield grid(View(TABLES[name], results.long_table(name)))
    if set(names) <= set(overall):
        return
    for result in results.results:
        blocks: list[Block] = []
        if result.error:
            blocks.append(Paragraph(printable(f"Failed: {result.error.message}"), "failure"))
        else:
            blocks += [_grid(results, result, view, Style()) for view in _whole_tables(results, result, names)]
        if len(results.results) == 1:
            yield from blocks
        else:
            yield Section(printable(result.title), blocks)


def _whole_tables(results: Results, result: Result, names: Sequence[str]) -> Iterator[View]:
    """Yield the named tables with every column and their rows in order, but with the notes of the full report."""
    run = Run(results.spec, result.tables, result.slices)
    analyses = results.spec.chosen_analyses()
    for name, table in result.tables.items():
        if name not in names:
            continue
        analysis = analysis_of(name)
        views = account_of(analysis, run, analyses[analysis]).views if analysis else basic_views(run)
        of_table = [view for view in views if view.declaration.name == name]
        notes = distinct(note for view in of_table for note in view.notes)
        yield View(TABLES[name], table, notes, marks_significant=all(view.marks_significant for view in of_table))
