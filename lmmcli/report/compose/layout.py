"""What a report for people shows, and in which order. Such reports differ only in how they draw it.

If the user asked for tables by name, they are shown in full and nothing else is. Otherwise a table is cut to `most`
rows.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import get_args

from lmmcli.analyses.account import Part, View, distinct, joined
from lmmcli.batch.results import Result, Results
from lmmcli.errors import plural, printable
from lmmcli.plots import Plot
from lmmcli.report.compose.document import Block, Document, Figures, Paragraph, Section, numbered
from lmmcli.report.compose.facts import opening_facts, result_facts
from lmmcli.report.compose.findings.one import findings_of_one
from lmmcli.report.compose.findings.several import findings_of_several
from lmmcli.report.compose.grid import TextTable, grid
from lmmcli.report.compose.grouping import grouped
from lmmcli.report.compose.methods import methods
from lmmcli.report.compose.overview.contents import overview
from lmmcli.report.compose.overview.exhibit import Exhibit, result_names
from lmmcli.report.compose.overview.tests import D_TILDE
from lmmcli.report.compose.parts import named_tables, part_of_plot, parts_of
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.compose.style import Labels, Style
from lmmcli.report.contents import Report
from lmmcli.report.figures.pictures import Picture
from lmmcli.report.numbers import p_value, printed_p, without_backticks
from lmmcli.spec.tables import CHECKS, STATUS, WARNINGS
from lmmcli.tables import length

_MAIN_CHECKS = ("residual_fitted", "residual_qq", "quantile_qq")  # the plots of checks for each of several results

_TITLES = {
    "findings": "Findings",
    "warnings": "Warnings",
    "observed": "What was observed",
    "selection": "Choice of model",
    "tests": "Tests",
    "means": "Means and comparisons",
    "dropout": "Sensitivity to dropout",
    "assessors": "Assessors",
    "variances": "Variances and random effects",
    "further": "Further results",
    "checks": "Checks of the model",
    "methods": "Methods",
    "details": "Coefficients and other details",
}
_FOLDED = ("checks", "details")  # in each of several results


def compose(report: Report, most: int, for_print: bool = False, for_terminal: bool = False) -> Document:
    """Build the report's document, with at most `most` rows in a table.

    `for_print` writes p without exponents, unless the report is of a screen, where the smallest p are the point. Only
    a report `for_terminal` says what to type.
    """
    if report.only and not report.others:
        return Document("", list(named_tables(report.results, report.only)))
    reports = [report, *report.others]
    documents = []
    for position, one in enumerate(reports, start=1):
        results = one.results
        p_format = printed_p if for_print and not is_screen(len(results.results)) else p_value
        style = Style(most, p_format, results.spec.report.decimals, Labels(results.labels), for_terminal)
        documents.append(_document(one, style, f"spec-{position}-" if report.others else ""))
    document = _combined(reports, documents) if report.others else documents[0]
    missing = [
        Paragraph(printable(f"The part {name} is missing, since it could not be run."), "failure")
        for name in report.left_out
    ]
    return document._replace(blocks=numbered([*missing, *document.blocks], itertools.count(1), itertools.count(1)))


def _document(report: Report, style: Style, prefix: str) -> Document:
    """`prefix` keeps its anchors apart from those of other specs."""
    results, options = report.results, report.results.spec.report
    footer = f"lmmcli {results.provenance['version']}. SHA-256 of the data: {results.provenance['data_sha256']}"
    responses = list(dict.fromkeys(result.response for result in results.results))
    subject = style.labels(responses[0]) if len(responses) == 1 else plural(len(responses), "response")
    if report.only:
        blocks = list(named_tables(results, report.only))
    else:
        body = _one_result(report, style) if len(results.results) == 1 else _several_results(report, style, prefix)
        blocks = [section._replace(anchor=prefix + section.anchor) for section in body if section.blocks]
        blocks.insert(0, opening_facts(results))
    return Document(
        printable(options.title or f"Analysis of {subject}"), blocks, footer, printable(options.author or "")
    )


def _combined(reports: list[Report], documents: list[Document]) -> Document:
    """Return one with a section for each spec. A title that all specs give is that of the whole."""
    titles = {report.results.spec.report.title for report in reports}
    common = titles.pop() if len(titles) == 1 else None
    sections: list[Block] = []
    for position, (report, document) in enumerate(zip(reports, documents), start=1):
        has_own_title = report.results.spec.report.title and not common
        title = document.title if has_own_title else printable(report.name)
        sections.append(Section(title, [*document.blocks, Paragraph(document.footer, "note")], f"spec-{position}"))
    authors = joined(document.author for document in documents)
    return Document(
        printable(common or f"Analyses: {joined(report.name for report in reports)}"), sections, "", authors
    )


def _sections(results: Results) -> list[str]:
    """Return the names of the sections that the spec asks for, in its order."""
    return list(dict.fromkeys(results.spec.report.sections or _TITLES))


def is_shown(plot: Plot, results: Results) -> bool:
    """Return whether the report has a place for this plot of one result.

    Among several, each gets only the main ones.
    """
    part = part_of_plot(plot)
    is_chosen = len(results.results) == 1 or bool(getattr(results.spec.output.plot_options(), "which", None))
    is_main = plot.name in _MAIN_CHECKS or part not in ("checks", "variances", "assessors")
    return part in _sections(results) and (is_chosen or is_main)


def _findings(sentences: Iterable[str]) -> list[Block]:
    return [Paragraph(printable(without_backticks(sentence)), "finding") for sentence in distinct(sentences)]


def _one_result(report: Report, style: Style) -> Iterator[Section]:
    results = report.results
    (result,) = results.results
    contents: dict[str, list[Block]] = parts_of(results, 0, report.pictures, style)
    contents["checks"] += _checks(results, style)
    contents["findings"] = _findings(findings_of_one(results, style))
    contents["warnings"] = [*_notices(result, style)]
    contents["methods"] = [*methods(results)]
    for name in ["warnings"] if result.error else _sections(results):
        yield Section(_TITLES[name], contents[name], name)
    if result.error:
        yield Section(_TITLES["checks"], contents["checks"], "checks")


def _several_results(report: Report, style: Style, prefix: str) -> Iterator[Section]:
    """The overview takes the place of the first section that is a part of each result. The results come last."""
    results, wanted = report.results, _sections(report.results)
    summary = overview(results, style)
    anchors = {position: f"result-{position + 1}" for position in summary.detailed}
    names = result_names(results, style)
    links = {names[position]: prefix + anchor for position, anchor in anchors.items()}
    exhibits = [exhibit for exhibit in summary.exhibits if exhibit.part in wanted]
    if results.spec.report.sections:
        exhibits.sort(key=lambda exhibit: wanted.index(exhibit.part))
    blocks = [block for exhibit in exhibits for block in _exhibited(exhibit, report.pictures, links)]
    blocks += _checks(results, style) if "checks" in wanted else []
    if summary.note:
        blocks.append(Paragraph(style.for_reader(summary.note), "note"))
    has_d_tilde = any("d-tilde" in table.title for exhibit in exhibits for table in exhibit.tables)
    sections = {
        "findings": Section("Findings", _findings(findings_of_several(results, style)), "findings"),
        "overview": Section("Overview", blocks, "overview"),
        "warnings": Section("Warnings", [*_all_notices(results, style)], "warnings"),
        "methods": Section("Methods", [*methods(results, [D_TILDE] * has_d_tilde)], "methods"),
    }
    order = [name if name in sections else "overview" for name in wanted] if results.spec.report.sections else sections
    yield from (sections[name] for name in dict.fromkeys(order))
    if set(wanted) & set(get_args(Part)):
        for position, anchor in anchors.items():
            yield _result_section(report, position, style)._replace(anchor=anchor)


def _exhibited(exhibit: Exhibit, pictures: list[Picture], links: dict[str, str]) -> Iterator[Block]:
    key = exhibit.plot and (None, exhibit.plot.name, exhibit.plot.term)
    drawn = [picture for picture in pictures if (picture.result, picture.plot.name, picture.plot.term) == key]
    if not (drawn and exhibit.plot_has_all):
        yield from (table._replace(links=links) for table in exhibit.tables)
    if drawn:
        yield Figures(drawn)


def _result_section(report: Report, position: int, style: Style) -> Section:
    result = report.results.results[position]
    name = printable(style.labels.of_result(result))
    if result.error:
        return Section(f"{name} (failed)", [*_notices(result, style)])
    blocks: list[Block] = [result_facts(result), *_notices(result, style)]
    parts = parts_of(report.results, position, report.pictures, style)
    for part in filter(parts.__contains__, _sections(report.results)):
        found = parts[part]
        if part not in _FOLDED:
            blocks += found
        elif found:
            n_flagged = sum(len(block.marked) for block in found if isinstance(block, TextTable) and part == "checks")
            title = f"{_TITLES[part]} ({n_flagged} flagged)" if n_flagged else _TITLES[part]
            blocks.append(Section(title, found, folded=True))
    return Section(name, blocks)


def _notices(result: Result, style: Style) -> Iterator[Paragraph]:
    if result.error:
        yield Paragraph(printable(f"Failed: {style.for_reader(result.error.message)}"), "failure")
    for warning in result.warnings:
        yield Paragraph(printable(style.for_reader(warning.message)), "warning")


def _all_notices(results: Results, style: Style) -> Iterator[Paragraph]:
    failures = [(style.labels.of_result(result), result.error) for result in results.results if result.error]
    for line in grouped(failures, STATUS.name, name_results=True):
        yield Paragraph(printable(f"Failed: {style.for_reader(line)}"), "failure")
    warnings = [(style.labels.of_result(result), warning) for result in results.results for warning in result.warnings]
    for line in grouped(warnings, WARNINGS.name, name_results=True):
        yield Paragraph(printable(style.for_reader(line)), "warning")


def _checks(results: Results, style: Style) -> list[Block]:
    """Return the table of the spec's rules, if it has any."""
    table = results.overall.get(CHECKS.name, {})
    return [grid(View(CHECKS, table), style)] if length(table) else []
