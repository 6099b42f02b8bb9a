"""The HTML report: one file that loads nothing and runs nothing."""

import base64
import re
from collections.abc import Iterator
from importlib import resources

import jinja2

from lmmcli.errors import printable
from lmmcli.report.compose.grid import room_after
from lmmcli.report.compose.layout import compose
from lmmcli.report.contents import Files, Report

_MOST_ROWS = 1000  # of a table that was not asked for by name
_MOST_ROWS_IN_NOTEBOOK = 60


def files(report: Report) -> Files:
    return {"report.html": _page(report)}


def _page(report: Report) -> Iterator[bytes]:
    page = _environment().get_template("report.html.j2").render(document=compose(report, _MOST_ROWS))
    yield page.encode(errors="replace")


def fragment(report: Report) -> str:
    """Return the report as HTML for a notebook, which has a page and styles of its own."""
    return _environment().get_template("notebook.html.j2").render(document=compose(report, _MOST_ROWS_IN_NOTEBOOK))


def _environment() -> jinja2.Environment:
    loader = jinja2.FunctionLoader(lambda name: resources.files(__package__).joinpath(name).read_text("utf-8"))
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.tests["negative"] = re.compile(r"\(?-\d").match  # a line must not end after its sign
    environment.filters["printable"] = printable
    environment.filters["room_after"] = room_after
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment
