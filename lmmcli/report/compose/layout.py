"""What a report for people shows, and in which order. Such reports differ only in how they draw it.

If the user asked for tables by name, they are shown in full and nothing else is. Otherwise a table is cut to `most`
rows.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, get_args

from lmmcli.analyses.account import Part, Run, View, distinct
from lmmcli.analyses.registry import ANALYSES
from lmmcli.analyses.summary.account import basic_views
from lmmcli.analyses.summary.tables import VARIANCE
from lmmcli.batch.results import Result, Results
from lmmcli.errors import plural, printable
from lmmcli.inference.registry import title_of_tests
from lmmcli.plots import Plot
from lmmcli.report.compose.accounts import account_of
from lmmcli.report.compose.document import Block, Document, Figures, Paragraph, Section
from lmmcli.report.compose.facts import fit_of, opening_facts, result_facts
from lmmcli.report.compose.grid import TextTable, grid
from lmmcli.report.compose.grouping import grouped
from lmmcli.report.compose.methods import methods
from lmmcli.report.compose.overview.tests import Overview, overview
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.contents import Report
from lmmcli.report.figures.pictures import Picture
from lmmcli.report.numbers import PFormat, p_value, printed_p
from lmmcli.spec.tables import STATUS, SUMMARY, TABLES, WARNINGS, analysis_of
from lmmcli.tables import length

_MAIN_CHECKS = ("residual_fitted", "residual_qq", "quantile_qq")  # the plots of checks for each of several results

_TITLES: dict[Part, str] = {
    "observed": "What was observed",
    "selection": "Choice of model",
    "tests": "Tests",
    "means": "Means and comparisons",
    "dropout": "Sensitivity to dropout",
    "assessors": "Assessors",
    "variances": "Variances and random effects",
    "further": "Further results",
    "checks": "Checks of the model",
    "details": "Coefficients and other details",
}
_FOLDED: tuple[Part, ...] = ("checks", "details")  # in each of several results


class _Style(NamedTuple):
    most: int | None = None  # rows of a table
    p_format: PFormat = p_value


def compose(report: Report, most: int, for_print: bool = False) -> Document:
    """Build the report's document, with at most `most` rows in a table.

    `for_print` writes p without exponents, unless the report is of a screen, where the smallest p are the point.
    """
    results = report.results
    if report.only:
        return Document("", list(_named_tables(results, report.only)))
    footer = f"lmmcli {results.provenance['version']}. SHA-256 of the data: {results.provenance['data_sha256']}"
    responses = list(dict.fromkeys(result.response for result in results.results))
    subject = responses[0] if len(responses) == 1 else plural(len(responses), "response")
    style = _Style(most, printed_p if for_print and not is_screen(len(results.results)) else p_value)
    body = _one_result(report, style) if len(results.results) == 1 else _several_results(report, style)
    sections = [section for section in body if section.blocks]
    return Document(printable(f"Analysis of {subject}"), [opening_facts(results), *sections], footer)


def is_among_main_plots(plot: Plot) -> bool:
    """Return whether it is a plot that each of several results gets, unless the spec names others."""
    return plot.name in _MAIN_CHECKS or _part_of_plot(plot) not in ("checks", "variances")


def _one_result(report: Report, style: _Style) -> Iterator[Section]:
    results = report.results
    (result,) = results.results
    yield Section("Warnings", [*_notices(result)], "warnings")
    parts = _parts(results, 0, report.pictures, style)
    parts["checks"] += _overall_grids(results, style)
    details = parts.pop("details")
    for part, blocks in parts.items():
        yield Section(_TITLES[part], blocks, part)
    yield Section("Methods", [*methods(results)], "methods")
    yield Section(_TITLES["details"], details, "details")


def _several_results(report: Report, style: _Style) -> Iterator[Section]:
    results = report.results
    summary = overview(results)
    anchors = {position: f"result-{position + 1}" for position in summary.detailed}
    links = {printable(results.results[position].title): anchor for position, anchor in anchors.items()}
    blocks = [*_overview_blocks(summary, report.pictures, links), *_overall_grids(results, style)]
    yield Section("Overview", blocks, "overview")
    yield Section("Warnings", [*_all_notices(results)], "warnings")
    yield Section("Methods", [*methods(results, summary.methods)], "methods")
    for position, anchor in anchors.items():
        yield _result_section(report, position, style)._replace(anchor=anchor)


def _overview_blocks(summary: Overview, pictures: list[Picture], links: dict[str, str]) -> Iterator[Block]:
    grids = [shown._replace(links=links) for shown in summary.grids]
    yield from grids[:1]
    if overall := [picture for picture in pictures if picture.result is None]:
        yield Figures(overall)
    yield from grids[1:]
    if summary.note:
        yield Paragraph(summary.note, "note")


def _result_section(report: Report, position: int, style: _Style) -> Section:
    result = report.results.results[position]
    if result.error:
        return Section(printable(f"{result.title} (failed)"), [*_notices(result)])
    blocks: list[Block] = [result_facts(result), *_notices(result)]
    for part, found in _parts(report.results, position, report.pictures, style).items():
        if part not in _FOLDED:
            blocks += found
        elif found:
            n_flagged = sum(len(block.marked) for block in found if isinstance(block, TextTable) and part == "checks")
            title = f"{_TITLES[part]} ({n_flagged} flagged)" if n_flagged else _TITLES[part]
            blocks.append(Section(title, found, folded=True))
    return Section(printable(result.title), blocks)


def _notices(result: Result) -> Iterator[Paragraph]:
    if result.error:
        yield Paragraph(printable(f"Failed: {result.error.message}"), "failure")
    for warning in result.warnings:
        yield Paragraph(printable(warning.message), "warning")


def _all_notices(results: Results) -> Iterator[Paragraph]:
    failures = [(result.title, result.error) for result in results.results if result.error]
    for line in grouped(failures, STATUS.name, name_results=True):
        yield Paragraph(printable(f"Failed: {line}"), "failure")
    warnings = [(result.title, warning) for result in results.results for warning in result.warnings]
    for line in grouped(warnings, WARNINGS.name, name_results=True):
        yield Paragraph(printable(line), "warning")


def _overall_grids(results: Results, style: _Style) -> list[TextTable]:
    tables = {name: table for name, table in results.overall.items() if name != SUMMARY.name and length(table)}
    return [grid(View(TABLES[name], table), style.most, p_format=style.p_format) for name, table in tables.items()]


def _parts(results: Results, position: int, pictures: list[Picture], style: _Style) -> dict[Part, list[Block]]:
    """Return the tables of one result, each followed by its plots."""
    parts: dict[Part, list[Block]] = {part: [] for part in get_args(Part)}
    result = results.results[position]
    if result.error:
        return parts
    unplaced = [picture for picture in pictures if picture.result == position]
    for view in _views(results, result):
        blocks = parts[view.part or "further"]
        if drawn := [picture for picture in unplaced if (picture.plot.name, picture.plot.term) == view.drawn_as]:
            blocks.append(Figures(drawn))
            unplaced = [picture for picture in unplaced if picture is not drawn[0]]
            continue
        blocks.append(_grid(results, result, view, style))
        if following := [picture for picture in unplaced if picture.plot.name in view.declaration.plots]:
            blocks.append(Figures(following))
            unplaced = [picture for picture in unplaced if picture.plot.name not in view.declaration.plots]
    for part, blocks in parts.items():
        if rest := [picture for picture in unplaced if _part_of_plot(picture.plot) == part]:
            blocks.append(Figures(rest))
    return parts


def _part_of_plot(plot: Plot) -> Part:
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
    run = Run(results.spec, result.tables, result.slices)
    basic = basic_views(run)
    views = []
    for name, options in results.spec.chosen_analyses().items():
        views += account_of(name, run, options).views
    basic_details = [view for view in basic if view.part == "details"]
    views = [view for view in basic if view.part != "details"] + views + basic_details
    return sorted((view for view in views if length(view.table)), key=lambda view: not view.leads)


def _grid(results: Results, result: Result, view: View, style: _Style) -> TextTable:
    spec = results.spec
    ddf = title_of_tests(fit_of(result)["ddf"], spec.standard_errors)
    return grid(view, style.most, spec.confidence, ddf, style.p_format)


def _named_tables(results: Results, names: Sequence[str]) -> Iterator[Block]:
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
            blocks += [_grid(results, result, view, _Style()) for view in _whole_tables(results, result, names)]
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
