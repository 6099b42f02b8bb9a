"""The report as a Word document, with Word's own heading styles and tables."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.image.image import Image
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Cm, Pt, RGBColor

from lmmcli.errors import printable
from lmmcli.report.compose.document import Block, Facts, Figures, Paragraph, Section
from lmmcli.report.compose.grid import TextTable, column_widths, heading_lines, pieces, printed_width, with_columns
from lmmcli.report.compose.layout import compose
from lmmcli.report.contents import Files, Report
from lmmcli.report.figures.pictures import Picture

_MOST_ROWS = 200  # of a table that was not asked for by name
_ROWS_KEPT_TOGETHER = 20  # a table of up to this many is not split between pages
_NO_DATE = datetime(1980, 1, 1)  # the earliest of a zip file; the same input must give the same bytes
_NOT_IN_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")
_NEGATIVE = re.compile(r"(?<![^ (])-(?=\d)")
_WORD_VERSION = "15"  # of Word 2013 and later; the template is older, and would open in Compatibility Mode
_FONT = "Arial"
_GREY = RGBColor(0x55, 0x55, 0x55)

# Lengths are in points, on A4 paper.
_TEXT_WIDTH = Cm(17).pt
_TALLEST_PICTURE = Cm(21).pt
_LABEL_WIDTH = 65
_TABLE_SIZES = (9, 8, 7)
_CELL_MARGIN = 3.5
_BROADEST_FONT = 1.25  # times Arial. Where there is room, no number breaks even if such a font stands in for it
# These two are in ems.
_SPARE = 0.4  # in each column, since widths are estimates
_WIDEST_COLUMN = 20  # longer text is wrapped

_STYLES = {
    "plain": "Normal",
    "finding": "List Bullet",
    "note": "Note",
    "warning": "Warning",
    "failure": "Warning",
    "reference": "Reference",
}


def files(report: Report) -> Files:
    return {"report.docx": _file(report)}


def _file(report: Report) -> Iterator[bytes]:
    document = compose(report, _MOST_ROWS, for_print=True)
    word = _blank_document(_text(document.title), _text(document.author))
    if document.title:
        word.add_heading(_text(document.title), 0)
    if document.author:
        word.add_paragraph(_text(document.author), "Subtitle")
    _add_blocks(word, document.blocks, 1)
    _add_footer(word, document.footer)
    buffer = io.BytesIO()
    word.save(buffer)
    yield _undated(buffer)


def _add_footer(word: Any, text: str) -> None:
    """Put the text and the page's number on each page."""
    (footer,) = word.sections[0].footer.paragraphs
    footer.style = "Note"
    footer.add_run(f"{text}. Page " if text else "Page ")
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    footer._p.append(_element("fldSimple", footer.add_run("1")._r, instr="PAGE"))


def _text(text: str) -> str:
    return _NOT_IN_XML.sub("?", text)


def _undated(packed: io.BytesIO) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(packed) as source, zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            target.writestr(zipfile.ZipInfo(name), source.read(name), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _blank_document(title: str, author: str) -> Any:
    word = docx.Document()
    properties = word.core_properties
    properties.title = title[:255]  # python-docx refuses more
    properties.author = author[:255] or "lmmcli"
    properties.comments = ""
    properties.created = _NO_DATE
    properties.modified = _NO_DATE
    for setting in word.settings.element.iter(qn("w:compatSetting")):
        if setting.get(qn("w:name")) == "compatibilityMode":
            setting.set(qn("w:val"), _WORD_VERSION)
    page = word.sections[0]
    page.page_width = Cm(21)
    page.page_height = Cm(29.7)
    for side in ("left", "right", "top", "bottom"):
        setattr(page, f"{side}_margin", Cm(2))

    normal = word.styles["Normal"]
    normal.font.name = _FONT
    normal.font.size = Pt(10)
    normal.paragraph_format.space_after = Pt(6)
    caption = word.styles["Caption"]
    caption.font.size = Pt(10)
    caption.font.bold = False
    caption.font.color.rgb = RGBColor(0, 0, 0)
    caption.paragraph_format.space_before = Pt(12)
    caption.paragraph_format.space_after = Pt(4)
    caption.paragraph_format.keep_with_next = True
    _add_style(word, "Note", 8, 2).font.color.rgb = _GREY
    _add_style(word, "Figure caption", 9, 2)
    _add_style(word, "Warning", 10, 3).font.color.rgb = RGBColor(0x9C, 0x42, 0x00)
    reference = _add_style(word, "Reference", 9, 2).paragraph_format
    reference.left_indent = Pt(18)
    reference.first_line_indent = Pt(-18)
    for size in _TABLE_SIZES:
        _add_style(word, f"Cell{size}", size, 1.5)
    return word


def _add_style(word: Any, name: str, size: float, spacing: float) -> Any:
    style = word.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
    style.base_style = word.styles["Normal"]
    style.font.size = Pt(size)
    style.paragraph_format.space_before = Pt(spacing)
    style.paragraph_format.space_after = Pt(spacing)
    style.paragraph_format.line_spacing = 1
    return style


def _add_blocks(word: Any, blocks: list[Block], level: int) -> None:
    for block in blocks:
        match block:
            case Section():
                word.add_heading(_text(block.title), level)
                _add_blocks(word, block.blocks, level + 1)
            case Facts():
                for label, text in block.lines:
                    line = word.add_paragraph(f"{label}\t{_text(text)}").paragraph_format
                    line.left_indent = Pt(_LABEL_WIDTH)
                    line.first_line_indent = Pt(-_LABEL_WIDTH)
                    line.tab_stops.add_tab_stop(Pt(_LABEL_WIDTH))
                    line.space_after = Pt(1)
            case Paragraph():
                text = _with_minus_signs(block.text) if block.kind == "finding" else block.text
                word.add_paragraph(_text(text), _STYLES[block.kind])
            case Figures():
                for row, shares in block.rows():
                    _add_figures(word, row, shares)
            case TextTable():
                _add_grid(word, block)


def _with_minus_signs(text: str) -> str:
    """Word may end a line after a hyphen, and so part a limit from its sign."""
    return _NEGATIVE.sub("\u2212", text)


def _add_figures(word: Any, row: Figures, shares: list[float]) -> None:
    paragraph = word.add_paragraph()
    paragraph.paragraph_format.space_before = Pt(8)
    paragraph.paragraph_format.space_after = Pt(2)
    paragraph.paragraph_format.keep_with_next = True
    for picture, share in zip(row.pictures, shares):
        _add_picture(paragraph, picture, share)
    for title, text in row.captions():
        caption = word.add_paragraph(style="Figure caption")
        caption.add_run(_text(title)).bold = True
        caption.add_run(_text(f" {text}"))


def _add_picture(paragraph: Any, picture: Picture, share: float) -> None:
    image = Image.from_blob(picture.content)
    width = min(share * _TEXT_WIDTH, _TALLEST_PICTURE * image.px_width / image.px_height)
    shape = paragraph.add_run().add_picture(io.BytesIO(picture.content), width=Pt(width))
    for side in ("distL", "distR"):  # or LibreOffice adds margins, and two no longer fit side by side
        shape._inline.set(side, "0")
    shape._inline.docPr.set("descr", _text(printable(picture.plot.title)))  # for screen readers


def _add_grid(word: Any, grid: TextTable) -> None:
    """Add the table in the largest size that fits the page, and in pieces if none does."""
    name, particulars = grid.title_parts()
    caption = word.add_paragraph(style="Caption")
    caption.add_run(_text(name)).bold = True
    caption.add_run(_text(particulars))
    if grid.rows:
        narrow = column_widths(grid, printed_width)
        size = next((size for size in _TABLE_SIZES if sum(_points(narrow, size)) <= _TEXT_WIDTH), _TABLE_SIZES[-1])
        widths = _points([max(width, printed_width(name)) for width, name in zip(narrow, grid.header)], size)
        if sum(widths) > _TEXT_WIDTH:
            widths = _points(narrow, size)
            grid = grid._replace(header=[_stacked(name, width) for name, width in zip(grid.header, narrow)])
        widths = _with_room_for_text(widths, narrow, size)
        for position, columns in enumerate(pieces(grid, widths, _TEXT_WIDTH)):
            if position:
                word.add_paragraph(style="Note")  # or Word would join the two tables
            stretch = min(_BROADEST_FONT, _TEXT_WIDTH / sum(widths[i] for i in columns))
            _add_table(word, with_columns(grid, columns), [stretch * widths[i] for i in columns], size)
    for note in grid.notes_with_mark("Bold:"):
        word.add_paragraph(_text(note), "Note")


def _with_room_for_text(widths: list[float], needed: Sequence[float], size: int) -> list[float]:
    """Return the widths in points, with what the page has left given to the columns that wrap. `needed` is in ems."""
    wanted = [max(ems - _WIDEST_COLUMN, 0) * size for ems in needed]
    room = max(_TEXT_WIDTH - 1 - sum(widths), 0)
    share = min(1, room / (sum(wanted) or 1))
    return [width + share * more for width, more in zip(widths, wanted)]


def _stacked(name: str, width: float) -> str:
    return name if printed_width(name) <= width else "\n".join(heading_lines(name)).lstrip()


def _points(widths: Sequence[float], size: int) -> list[float]:
    return [(min(width, _WIDEST_COLUMN) + _SPARE) * size + 2 * _CELL_MARGIN for width in widths]


def _add_table(word: Any, grid: TextTable, widths: list[float], size: int) -> None:
    table = word.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths):
        column.width = Pt(width)
    look = table._tbl.tblPr.find(qn("w:tblLook"))
    layout = table._tbl.tblPr.find(qn("w:tblLayout"))
    layout.addprevious(_element("tblBorders", _rule("top", 8), _rule("bottom", 8)))  # the schema fixes their order
    margins = [_element(side, w=round(20 * _CELL_MARGIN), type="dxa") for side in ("left", "right")]
    look.addprevious(_element("tblCellMar", *margins))

    is_short = len(grid.rows) <= _ROWS_KEPT_TOGETHER
    header = _add_row(table, grid.header, grid.numeric, size, is_bold=False, keeps_next=True)
    header._tr.get_or_add_trPr().append(_element("tblHeader"))  # it repeats on each page
    for cell in header.cells:
        cell._tc.get_or_add_tcPr().extend([_element("tcBorders", _rule("bottom", 4)), _element("vAlign", val="bottom")])
    for position, row in enumerate(grid.rows):
        keeps_next = bool(grid.notes_with_mark("")) if position + 1 == len(grid.rows) else is_short
        _add_row(table, row, grid.numeric, size, position in grid.marked, keeps_next)


def _add_row(table: Any, texts: Sequence[str], numeric: list[bool], size: int, is_bold: bool, keeps_next: bool) -> Any:
    row = table.add_row()
    for cell, text, to_the_right in zip(row.cells, texts, numeric):
        paragraph = cell.paragraphs[0]
        paragraph._p.style = f"Cell{size}"  # setting it by name would search all styles, for each cell
        if keeps_next:
            paragraph.paragraph_format.keep_with_next = True
        if to_the_right:
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            text = _with_minus_signs(" ".join(text.split()))
        run = paragraph.add_run(_text(text))
        if is_bold:
            run.bold = True
    return row


def _rule(side: str, eighths_of_a_point: int) -> Any:
    return _element(side, val="single", sz=eighths_of_a_point, color="000000")


def _element(tag: str, *children: Any, **attributes: object) -> Any:
    """Return a WordprocessingML element, for what python-docx has no words for."""
    element = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(value) for name, value in attributes.items()})
    element.extend(children)
    return element
