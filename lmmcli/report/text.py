"""The text report: plain characters, aligned, with no colour and nothing cut off at the terminal's edge."""

import textwrap
import unicodedata
from collections.abc import Collection, Iterator

from lmmcli.batch.results import Result, Results
from lmmcli.errors import printable
from lmmcli.report.contents import Files, Report
from lmmcli.report.layout import Grid, detailed, facts, overall_grids, result_grids

_ROWS = 5000


def files(report: Report) -> Files:
    return {"report.txt": _report(report.results, report.only)}


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def paragraph(text: str, first: str) -> str:
    return textwrap.fill(
        printable(text),
        110,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )


def draw(grid: Grid) -> Iterator[str]:
    widths = [max(map(_width, column)) for column in zip(grid.header, *grid.rows)]
    if grid.title:
        yield grid.title
    for row in [grid.header, *grid.rows] if grid.rows else [["(no rows)"]]:
        gaps = (" " * (width - _width(cell)) for cell, width in zip(row, widths or [0]))
        yield (
            "  "
            + "  ".join(
                gap + cell if right else cell + gap for cell, gap, right in zip(row, gaps, grid.numeric or [False])
            ).rstrip()
        )
    for note in grid.notes:
        yield paragraph(note, "  * ")
    yield ""


def _result(results: Results, result: Result, only: Collection[str]) -> Iterator[str]:
    if len(results.results) > 1 or not only:
        title = printable(result.title)
        yield from (title, "=" * _width(title))
    if result.error:
        yield from (paragraph(result.error.message, "Failed: "), "")
    elif not only:
        yield from (f"{label + ':':11}{text}" for label, text in [("Data", printable(results.data)), *facts(result)])
        yield ""
    if result.warnings and not only:
        yield from ("Warnings", *(paragraph(warning.message, "  ! ") for warning in result.warnings), "")
    for grid in result_grids(results, result, only, _ROWS):
        yield from draw(grid)


def _report(results: Results, only: Collection[str]) -> Iterator[bytes]:
    """`only` restricts it to these tables, in full."""
    lines = [line for grid in overall_grids(results, only, _ROWS) for line in draw(grid)]
    shown = detailed(results, only)
    for result in shown if not only or set(only) - {*results.tables, "status", "warnings"} else ():
        lines += _result(results, result, only)
    if len(shown) < len(results.results):
        lines.append(
            f"Details are shown for the first {len(shown)} of {len(results.results):,} results. "
            "Use --response, --table or --format csv for the others."
        )
    yield ("\n".join(lines).rstrip("\n") + "\n").encode(errors="replace")
