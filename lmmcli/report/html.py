"""The HTML report: one file that loads nothing and runs nothing."""

import base64
from collections.abc import Collection, Iterator
from importlib import resources
from typing import NamedTuple

import jinja2

from lmmcli.batch.results import Result, Results
from lmmcli.errors import printable
from lmmcli.report.contents import Files, Report
from lmmcli.report.grid import Grid
from lmmcli.report.layout import detailed, facts, overall_grids, result_grids
from lmmcli.report.pictures import Picture
from lmmcli.spec.tables import SUMMARY, TABLES

_MOST_ROWS = 1000  # of a table that was not asked for by name


class _Figure(NamedTuple):
    title: str
    png: str  # in base 64


class _Section(NamedTuple):
    result: Result
    facts: list[tuple[str, str]]
    grids: list[Grid]
    figures: dict[str | None, list[_Figure]]  # by the table that they follow; None is the section's end


def files(report: Report) -> Files:
    return {"report.html": _page(report)}


def _page(report: Report) -> Iterator[bytes]:
    results = report.results
    sections = []
    for position, result in enumerate(detailed(results, report.only)):
        pictures = [picture for picture in report.pictures if picture.result == position]
        sections.append(_section(results, result, pictures, report.only))
    page = _template().render(
        results=results,
        overall=list(overall_grids(results, report.only, _MOST_ROWS)),
        sections=sections,
        linked_table=SUMMARY.name,
        anchors={printable(section.result.title): f"result-{i}" for i, section in enumerate(sections, start=1)},
    )
    yield page.encode(errors="replace")


def _section(results: Results, result: Result, pictures: list[Picture], only: Collection[str]) -> _Section:
    grids = list(result_grids(results, result, only, _MOST_ROWS))
    table_of_plot = {plot: grid.name for grid in grids for plot in TABLES[grid.name].plots}
    figures: dict[str | None, list[_Figure]] = {}
    for picture in pictures:
        figure = _Figure(picture.plot.title, base64.b64encode(picture.content).decode())
        figures.setdefault(table_of_plot.get(picture.plot.name), []).append(figure)
    return _Section(result, [] if result.error else facts(result), grids, figures)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True, finalize=_printable)
    source = resources.files("lmmcli.report").joinpath("report.html.j2").read_text(encoding="utf-8")
    return environment.from_string(source)


def _printable(value: object) -> object:
    """The template's markup is a subclass of str, and stays as it is."""
    return printable(value, keep_lines=True) if type(value) is str else value
