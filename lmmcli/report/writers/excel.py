"""An Excel workbook: a sheet for each table, as its CSV file has it, and a sheet on how they were made."""

import io
import re
from collections.abc import Iterator
from datetime import datetime
from itertools import chain, islice
from typing import Any

import xlsxwriter

from lmmcli.batch.results import Results
from lmmcli.report.compose.facts import opening_facts
from lmmcli.report.compose.methods import methods
from lmmcli.report.contents import Files, Report
from lmmcli.report.writers.csv import table_names
from lmmcli.tables import Table, as_list, batches, is_null, length

_ROWS_OF_SHEET = 1_048_575  # Excel's limit, less the header; a longer table goes on in another sheet
_NO_DATE = datetime(1980, 1, 1)  # the same input must give the same bytes
_NOT_IN_XML = re.compile("[\ud800-\udfff]")
_ROWS_MEASURED = 200  # for the width of a column
_WIDTHS = (11, 50)  # the narrowest and the widest column, in characters


def files(report: Report) -> Files:
    return {"results.xlsx": _file(report)}


def _file(report: Report) -> Iterator[bytes]:
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True, "use_zip64": True}) as book:
        book.set_properties({"author": "lmmcli", "created": _NO_DATE})
        if not report.only:
            _add_about(book, report.results)
        for name in report.only or table_names(report.results):
            _add_table(book, name, report.results.long_table(name))
    yield buffer.getvalue()


def _add_about(book: Any, results: Results) -> None:
    lines = list(opening_facts(results).lines)
    for paragraph in methods(results):
        lines.append(("Reference" if paragraph.kind == "reference" else "Methods", paragraph.text))
    lines.append(("SHA-256", results.provenance["data_sha256"]))
    sheet = book.add_worksheet("about")
    sheet.set_column(0, 0, 12, book.add_format({"bold": True, "valign": "top"}))
    sheet.set_column(1, 1, 120, book.add_format({"text_wrap": True, "valign": "top"}))
    for row, (label, text) in enumerate(lines):
        _write(sheet, row, 0, label)
        _write(sheet, row, 1, text)


def _add_table(book: Any, name: str, table: Table) -> None:
    bold = book.add_format({"bold": True, "bottom": 1})
    rows = chain.from_iterable(batches(table))
    for part, start in enumerate(range(0, max(length(table), 1), _ROWS_OF_SHEET), start=1):
        sheet = book.add_worksheet(name if part == 1 else f"{name} {part}")
        sheet.set_row(0, None, bold)
        for column, (heading, values) in enumerate(table.items()):
            sheet.set_column(column, column, _width([heading, *as_list(values[:_ROWS_MEASURED])]))
            _write(sheet, 0, column, heading)
        for row, values_of_row in enumerate(islice(rows, _ROWS_OF_SHEET), start=1):
            for column, value in enumerate(values_of_row):
                _write(sheet, row, column, value)
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, min(length(table) - start, _ROWS_OF_SHEET), len(table) - 1)


def _width(values: list[Any]) -> int:
    narrowest, widest = _WIDTHS
    longest = max(len(value) for value in values if isinstance(value, str))
    return max(narrowest, min(widest, longest + 3))  # with room for the filter's button


def _write(sheet: Any, row: int, column: int, value: Any) -> None:
    """Write one value into a cell. Text is never taken for a formula, a number or a link."""
    if is_null(value):
        return
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    elif not isinstance(value, str):
        sheet.write_number(row, column, value)
    elif value.startswith("<r>"):  # XlsxWriter would copy this into the file as XML; in pieces, it escapes it
        sheet.write_rich_string(row, column, "<", "r", _NOT_IN_XML.sub("?", value[2:]))
    else:
        sheet.write_string(row, column, _NOT_IN_XML.sub("?", value))
