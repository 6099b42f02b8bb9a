"""Workbooks give what their sheets show."""

import datetime
import io

import openpyxl
import pytest
import xlsxwriter

import lmmcli
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.sources import open_file

from writers import ods_cell, ods_of_rows

ROWS = [["id", "y"], [1, 1.5], [2, 2.5], [3, 3.5]]


@pytest.fixture
def opened(tmp_path):
    def on_book(book, expected=("id", "y"), **options):
        path = tmp_path / "book"
        if isinstance(book, bytes):
            path.write_bytes(book)
        else:
            book.save(path)
        return open_file(path, FileOptions(**options), expected).data

    return on_book


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def test_the_first_visible_sheet_with_the_columns_is_read(opened):
    book = workbook(About=[["Notes"], ["y"]], Old=[*ROWS, [4, 9]], Final=[["Title"], [], *ROWS], Copy=ROWS[:2])
    book["Old"].sheet_state = "hidden"
    data = opened(book)
    assert data.numbers("y").tolist() == [1.5, 2.5, 3.5] and data.origin.place(0) == "line 4 of book"
    assert len(opened(book, sheet="Old")) == len(opened(book, sheet="2")) == 4
    assert len(opened(book, (), sheet="Final", skip=1)) == 3
    with pytest.raises(lmmcli.LmmError, match="Did you mean 'Final'"):
        opened(book, sheet="Finale")


def test_errors_booleans_and_times(opened):
    rows = [
        ["y", "arm", "ok", "at", "span"],
        [1, "a", True, datetime.time(9, 30), datetime.timedelta(hours=36)],
        ["#DIV/0!", "#REF!", False, datetime.datetime(2026, 1, 15, 9), None],
    ]
    data = opened(workbook(Data=rows))
    assert [data.texts(name).tolist() for name in rows[0]] == [
        ["1", ""],
        ["a", ""],
        ["TRUE", "FALSE"],
        ["09:30:00", "2026-01-15 09:00:00"],
        ["1.5", ""],
    ]


def test_numbers_beside_numbers_typed_as_text(opened):
    data = opened(workbook(Data=[["id", "y"], [1, 1.125], ["2", "2,5"], [3, " NA "]]))
    assert data.numbers("y")[:2].tolist() == [1.125, 2.5] and data.column("y").missing[2]
    assert not data.column("id").holds_levels()


@pytest.mark.parametrize("expected", [("id", "after"), ("id",), ()])
def test_merged_cells_in_the_header_and_the_rows(opened, expected):
    book = workbook(Data=[["id", "Outcome"], [None, "before", "after"], [7, 1, 2], [None, 3, 4], [8, 5, 6]])
    for cells in ("A1:A2", "B1:C1", "A3:A4"):
        book["Data"].merge_cells(cells)
    data = opened(book, expected)
    assert data.numbers("id").tolist() == [7, 7, 8] and data.numbers("after").tolist() == [2, 4, 6]


@pytest.mark.parametrize("cells", ["D1:D2", "D1:D4"])
def test_a_merged_note_beside_the_table_takes_no_rows(opened, cells):
    book = workbook(Data=ROWS)
    book["Data"]["D1"] = "Measured in May"
    book["Data"].merge_cells(cells)
    assert opened(book).numbers("y").tolist() == [1.5, 2.5, 3.5]


def test_merged_cells_in_ods(opened):
    rows = [ods_cell("id") + ods_cell("y"), ods_cell(7, 'table:number-rows-spanned="2"') + ods_cell(1)]
    rows.append("<table:covered-table-cell/>" + ods_cell(2))
    assert opened(ods_of_rows(rows)).numbers("id").tolist() == [7, 7]


def with_formulas(results):
    """XlsxWriter stores the result that it is given, and by default 0."""
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "y"])
        for row, result in enumerate(results, 1):
            sheet.write(row, 0, row)
            sheet.write_formula(row, 1, f"=A{row + 1} - 1", None, result)
    return file.getvalue()


def test_formulas_that_were_never_calculated_are_refused_where_they_are_used(opened):
    without_results = workbook(Data=[["id", "y"], [1, "=A2 - 1"], [2, "=A3 - 1"]])
    in_ods = [ods_cell("id") + ods_cell("y"), *(ods_cell(i) + ods_cell(None, 'table:formula="of:=1"') for i in (1, 2))]
    for book in (without_results, with_formulas([0, 0]), ods_of_rows(in_ods)):
        data = opened(book)
        assert data.numbers("id").tolist() == [1, 2]
        with pytest.raises(lmmcli.LmmError, match="'y' has formulas that were never calculated, as in cell B3"):
            data.numbers("y")
    assert opened(with_formulas([0, 1])).numbers("y").tolist() == [0, 1]


def test_a_far_cell_is_harmless_if_it_is_only_formatted_and_refused_if_it_has_a_value(opened):
    def with_far_cell(value):
        book = workbook(Data=ROWS)
        book["Data"]["XFD1048576"].font = openpyxl.styles.Font(bold=True)
        book["Data"]["XFD1048576"] = value
        return book

    assert len(opened(with_far_cell(None))) == 3
    repeated = ods_cell(1, 'table:number-columns-repeated="16384"')
    for content in (with_far_cell("x"), with_far_cell(1), ods_of_rows([repeated] * 1000)):
        with pytest.raises(lmmcli.LmmError, match=r"reach to column XFD and row .* Delete any stray cells"):
            opened(content)
