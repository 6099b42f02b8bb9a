"""The text report: plain characters, aligned, with no colour and nothing cut off at the terminal's edge."""

import textwrap
import unicodedata
from collections.abc import Collection, Iterator

from lmmcli.batch.results import Result, Results
from lmmcli.errors import printable
from lmmcli.report.contents import Files, Report
from lmmcli.report.grid import Grid
from lmmcli.report.layout import detailed, facts, overall_grids, result_grids
from lmmcli.spec.tables import STATUS, WARNINGS

_MOST_ROWS = 5000  # of a table that was not asked for by name
_PARAGRAPH_WIDTH = 110
_GAP = "  "


def files(report: Report) -> Files:
    return {"report.txt": _report(report.results, report.only)}


def _report(results: Results, only: Collection[str]) -> Iterator[bytes]:
    lines: list[str] = []
    for grid in overall_grids(results, only, _MOST_ROWS):
        lines += grid_lines(grid)
    shown = detailed(results, only)
    overall = {*results.tables, STATUS.name, WARNINGS.name}
    if not only or not overall.issuperset(only):
        for result in shown:
            lines += _section(results, result, only)
    if len(shown) < len(results.results):
        lines.append(
            f"Details are shown for the first {len(shown)} of {len(results.results):,} results. "
            "Use --response, --table or --format csv for the others."
        )
    text = "\n".join(lines).rstrip("\n") + "\n"
    yield text.encode(errors="replace")


def _section(results: Results, result: Result, only: Collection[str]) -> Iterator[str]:
    if len(results.results) > 1 or not only:
        title = printable(result.title)
        yield title
        yield "=" * _width(title)
    if result.error:
        yield _paragraph(result.error.message, "Failed: ")
        yield ""
    elif not only:
        for label, text in [("Data", printable(results.data)), *facts(result)]:
            yield f"{label + ':':11}{text}"
        yield ""
    if result.warnings and not only:
        yield "Warnings"
        for warning in result.warnings:
            yield _paragraph(warning.message, "  ! ")
        yield ""
    for grid in result_grids(results, result, only, _MOST_ROWS):
        yield from grid_lines(grid)


def grid_lines(grid: Grid) -> Iterator[str]:
    if grid.title:
        yield grid.title
    if grid.rows:
        widths = [max(map(_width, column)) for column in zip(grid.header, *grid.rows)]
        for row in [grid.header, *grid.rows]:
            cells = map(_padded, row, widths, grid.numeric)
            yield _GAP + _GAP.join(cells).rstrip()
    else:
        yield f"{_GAP}(no rows)"
    for note in grid.notes:
        yield _paragraph(note, "  * ")
    yield ""


def _padded(cell: str, width: int, to_the_right: bool) -> str:
    padding = " " * (width - _width(cell))
    return padding + cell if to_the_right else cell + padding


def _width(text: str) -> int:
    """In a terminal's columns: an accent takes none, and a Chinese character two."""
    if text.isascii():
        return len(text)
    spacing = [character for character in text if not unicodedata.combining(character)]
    return sum(2 if unicodedata.east_asian_width(character) in ("W", "F") else 1 for character in spacing)


def _paragraph(text: str, lead: str) -> str:
    return textwrap.fill(
        printable(text),
        _PARAGRAPH_WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
