"""The text report. In a file or a pipe it is plain, and as wide as its tables; `terminal.py` styles and fits it."""

import textwrap
from collections.abc import Iterator
from typing import Literal, NamedTuple

from lmmcli.report.compose.document import Block, Facts, Paragraph, Section
from lmmcli.report.compose.grid import TextTable, column_widths, heading_lines, pieces, text_width, with_columns
from lmmcli.report.compose.layout import compose
from lmmcli.report.contents import Files, Report

Role = Literal[
    "plain", "finding", "title", "section", "caption", "header", "marked", "note", "warning", "failure", "reference"
]

_MOST_ROWS = 5000  # of a table that was not asked for by name
_PARAGRAPH_WIDTH = 110
_LABEL_WIDTH = 11
_GAP = "  "
_MARK = "* "  # it takes the place of a row's indent
_LEADS = {"finding": "  - ", "warning": "  ! ", "failure": "  ! "}


class Line(NamedTuple):
    text: str
    role: Role = "plain"


def files(report: Report) -> Files:
    return {"report.txt": _file(report)}


def _file(report: Report) -> Iterator[bytes]:
    yield plain_text(report).encode(errors="replace")


def plain_text(report: Report) -> str:
    return "\n".join(line.text for line in report_lines(report, None)).rstrip("\n") + "\n"


def report_lines(report: Report, width: int | None) -> Iterator[Line]:
    """Yield the lines of the report. With a `width`, lines are wrapped to it, and a wider table is cut into pieces."""
    document = compose(_without_pictures(report), _MOST_ROWS, for_terminal=True)
    if document.title:
        yield from _heading(document.title, "=", "title")
    if document.author:
        yield from (Line(document.author), Line(""))
    yield from _lines(document.blocks, width, is_top=True)


def _without_pictures(report: Report) -> Report:
    """Another format of the run may have some, and they take the place of tables."""
    return report._replace(pictures=[], others=list(map(_without_pictures, report.others)))


def _heading(title: str, rule: str, role: Role) -> Iterator[Line]:
    yield Line(title, role)
    yield Line(rule * text_width(title), role)


def _lines(blocks: list[Block], width: int | None, is_top: bool) -> Iterator[Line]:
    for block, following in zip(blocks, [*blocks[1:], None]):
        match block:
            case Section():
                if is_top or block.anchor:  # the titles of the tables are enough for the parts of a result
                    yield from _heading(block.title, "-", "section")
                yield from _lines(block.blocks, width, is_top=False)
            case Facts():
                for label, text in block.lines:
                    lead = f"{label + ':':{_LABEL_WIDTH}}"
                    yield from _wrapped(text, lead, "plain", width) if width else [Line(lead + text)]
                yield Line("")
            case Paragraph():
                lead = _LEADS.get(block.kind, "")
                yield from _wrapped(block.text, lead, block.kind, width, hanging=block.kind == "reference")
                if not (isinstance(following, Paragraph) and following.kind == block.kind):
                    yield Line("")
            case TextTable():
                yield from grid_lines(block, width)


def grid_lines(grid: TextTable, width: int | None = None) -> Iterator[Line]:
    if grid.title:
        yield from _wrapped(grid.caption, "", "caption", width) if width else [Line(grid.caption, "caption")]
    if grid.rows:
        yield from _fitted(grid, width)
    else:
        yield Line(f"{_GAP}(no rows)")
    for note in grid.notes_with_mark(_MARK.strip()):
        yield from _wrapped(note, _GAP, "note", width, hanging=True)
    yield Line("")


def _fitted(grid: TextTable, width: int | None) -> Iterator[Line]:
    """Yield the table's lines, fitted to the width.

    Headings go on two lines before any column moves to another piece.
    """
    widths = [max(map(text_width, column)) for column in zip(grid.header, *grid.rows)]
    if width is None or sum(widths) + len(_GAP) * len(widths) <= width:
        yield from _table(grid, [grid.header], widths)
        return
    widths = [round(size) for size in column_widths(grid, text_width)]
    for position, columns in enumerate(pieces(grid, [size + len(_GAP) for size in widths], width)):
        if position:
            yield Line("")
        piece = with_columns(grid, columns)
        stacked = [
            heading_lines(name) if text_width(name) > widths[i] else ("", name)
            for name, i in zip(piece.header, columns)
        ]
        headers = [list(line) for line in zip(*stacked) if any(line)]
        yield from _table(piece, headers, [widths[i] for i in columns])


def _table(grid: TextTable, headers: list[list[str]], widths: list[int]) -> Iterator[Line]:
    role_of_marked: Role = "marked" if grid.mark_means else "warning"  # a flagged check is no good news
    for header in headers:
        yield Line(_GAP + _GAP.join(map(_padded, header, widths, grid.numeric)).rstrip(), "header")
    for position, row in enumerate(grid.rows):
        text = _GAP.join(map(_padded, row, widths, grid.numeric)).rstrip()
        yield Line(_MARK + text, role_of_marked) if position in grid.marked else Line(_GAP + text)


def _padded(cell: str, width: int, to_the_right: bool) -> str:
    padding = " " * (width - text_width(cell))
    return padding + cell if to_the_right else cell + padding


def _wrapped(text: str, lead: str, role: Role, width: int | None, hanging: bool = False) -> list[Line]:
    indent = " " * len(lead)
    lines = textwrap.wrap(
        text,
        min(width or _PARAGRAPH_WIDTH, _PARAGRAPH_WIDTH),
        initial_indent=lead,
        subsequent_indent=indent + _GAP if hanging else indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [Line(line, role) for line in lines]
