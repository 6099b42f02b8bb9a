"""The HTML report: one file that loads nothing and runs nothing."""

import base64
from collections.abc import Collection, Iterator
from importlib import resources

import jinja2

from lmmcli.batch.results import Results
from lmmcli.errors import printable
from lmmcli.report.contents import Files, Report
from lmmcli.report.layout import detailed, facts, overall_grids, result_grids
from lmmcli.report.pictures import Picture
from lmmcli.spec.tables import TABLES

_ROWS = 1000


def files(report: Report) -> Files:
    return {"report.html": _page(report.results, report.pictures, report.only)}


def _page(results: Results, pictures: list[Picture], only: Collection[str]) -> Iterator[bytes]:
    sections = []
    for position, result in enumerate(detailed(results, only)):
        grids = list(result_grids(results, result, only, _ROWS))
        figures: dict[str | None, list[dict[str, str]]] = {}
        for picture in (picture for picture in pictures if picture.result == position):
            table = next((grid.name for grid in grids if picture.plot.name in TABLES[grid.name].plots), None)
            figure = {"title": picture.plot.title, "png": base64.b64encode(picture.content).decode()}
            figures.setdefault(table, []).append(figure)
        sections.append(
            {"result": result, "facts": [] if result.error else facts(result), "grids": grids, "figures": figures}
        )
    environment = jinja2.Environment(
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda x: printable(x, True) if type(x) is str else x,
    )
    template = environment.from_string(
        resources.files("lmmcli.report").joinpath("report.html.j2").read_text(encoding="utf-8")
    )
    anchors = {printable(section["result"].title): f"result-{i + 1}" for i, section in enumerate(sections)}  # type: ignore[attr-defined]
    page = template.render(
        results=results, overall=list(overall_grids(results, only, _ROWS)), sections=sections, anchors=anchors
    )
    yield page.encode(errors="replace")
