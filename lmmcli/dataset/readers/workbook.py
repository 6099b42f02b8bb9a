"""Read a sheet of an xlsx, xls or ods workbook with python-calamine."""

import io
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers.packed import open_archive
from lmmcli.dataset.readers.survey import Merge, Survey, column_letters, survey_ods, survey_xlsx
from lmmcli.dataset.readers.values import cells_of_values, text_of
from lmmcli.dataset.sheet import HEAD, Sheet, filled, header_names, header_position, matches, named_table
from lmmcli.errors import DataError, listing

_ROWS_OF_A_HEADER = 3  # at most; a cell that is merged further down is no name
_ROWS_OF_A_TABLE = 4  # of several cells each; a sheet with fewer is a cover or a note

_HAS_PASSWORD = "This workbook is protected by a password. Save a copy without one."
_ENCRYPTED_PART = "EncryptedPackage\0".encode("utf-16-le")  # its name in the container's directory (MS-OFFCRYPTO)
_ODS_MANIFEST = "META-INF/manifest.xml"

# calamine gives an error cell as a gap. These are the same errors after they were pasted or exported as text.
_EXCEL_ERRORS = {"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!"}
_ERRORS = _EXCEL_ERRORS | {f"Err:{code}" for code in range(500, 600)}  # LibreOffice's


class _Worksheet(NamedTuple):
    title: str
    content: Any  # calamine's
    survey: Survey
    kind: str

    def rows(self, most: int | None = None) -> list[list[Any]]:
        """Return the rows from A1, all equally long, with "" for an empty cell."""
        return self.content.to_python(skip_empty_area=False, nrows=most)

    def merges(self) -> list[Merge]:
        if self.kind == "ods":  # calamine has no merged cells for it, and the survey has them all
            return self.survey.merges
        ranges = self.content.merged_cell_ranges or []
        return self.survey.merges + [Merge(top, bottom, left) for (top, left), (bottom, _) in ranges if bottom > top]


def read_xlsx(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    return _read(raw, "xlsx", partial(survey_xlsx, open_archive(raw)), options, wanted)


def read_ods(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    archive = open_archive(raw)
    if _ODS_MANIFEST in archive.namelist() and b":encryption-data" in archive.read(_ODS_MANIFEST):
        raise DataError(_HAS_PASSWORD)
    surveys = survey_ods(archive)
    for title, survey in surveys.items():
        _require_small(title, survey)
    return _read(raw, "ods", lambda title: surveys.get(title, Survey()), options, wanted)


def read_xls(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    """Read an xls workbook without surveying it, since the format itself keeps a sheet small.

    A formula without a result passes for an empty cell.
    """
    if _ENCRYPTED_PART in raw:  # an xlsx workbook with a password is wrapped in the container of xls
        raise DataError(_HAS_PASSWORD)
    return _read(raw, "xls", lambda title: Survey(), options, wanted)


def _read(
    raw: bytes, kind: str, survey_of: Callable[[str], Survey], options: FileOptions, wanted: Collection[str]
) -> Sheet:
    from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    except PasswordError:
        raise DataError(_HAS_PASSWORD) from None

    def load(title: str) -> _Worksheet:
        survey = survey_of(title)
        _require_small(title, survey)
        return _Worksheet(title, book.get_sheet_by_name(title), survey, kind)

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets]
    if options.sheet is None:
        visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
        worksheet = _likeliest(visible or titles, load, wanted)
    else:
        worksheet = load(titles[named_table(options.sheet, titles, "sheet")])
    note = f"{kind}, sheet '{worksheet.title}'"
    if len(titles) > 1:
        others = [f"'{title}'" for title in titles if title != worksheet.title]
        note += f"; not used: {listing(others)}"
    return _as_sheet(worksheet, options.skip, wanted, [note])


def _require_small(title: str, survey: Survey) -> None:
    if survey.n_rows * survey.n_columns > limits.SHEET_CELLS:
        raise DataError(
            f"The values of sheet '{title}' reach to column {column_letters(survey.n_columns - 1)} and row "
            f"{survey.n_rows:,}, which spans more than {limits.SHEET_CELLS:,} cells. Delete any stray cells far from "
            "the table, save the table as CSV, or name another `sheet`."
        )


def _likeliest(titles: list[str], load: Callable[[str], _Worksheet], wanted: Collection[str]) -> _Worksheet:
    """Return the first worksheet with most of the spec's names, and then with the look of a table."""
    best = None
    best_promise = (-1, False)
    for title in titles:
        worksheet = load(title)
        head = _as_text(worksheet.rows(HEAD))
        n_names = max((matches(header_names(head, i, wanted), wanted) for i in range(len(head))), default=0)
        promise = n_names, sum(filled(row) > 1 for row in head) >= _ROWS_OF_A_TABLE
        if promise > best_promise:
            best = worksheet
            best_promise = promise
        if promise == (len(wanted), True):  # no later sheet can do better, so none need be loaded
            break
    if best is None:
        raise DataError("This workbook has no worksheet. Check the export that wrote it.")
    return best


def _as_text(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [[text_of(value) if value != "" else "" for value in row] for row in rows]


def _as_sheet(worksheet: _Worksheet, skip: int | None, wanted: Collection[str], notes: list[str]) -> Sheet:
    rows = worksheet.rows()
    merges = [merge for merge in worksheet.merges() if merge.top < len(rows) and merge.column < len(rows[0])]
    for merge in merges:
        for row in rows[merge.top + 1 : merge.bottom + 1]:
            row[merge.column] = rows[merge.top][merge.column]
    filled_rows = [i for i in range(skip or 0, len(rows)) if not _is_blank(rows[i])]
    head = _as_text([rows[i] for i in filled_rows[:HEAD]])
    position = header_position(head, wanted)
    if skip is not None:
        position = 0
    names, bottom = _whole_header(rows, merges, filled_rows[position], header_names(head, position, wanted), wanted)
    if any(merge.top > bottom for merge in merges):
        notes = [*notes, "merged cells repeated in each of their rows"]

    kept = [i for i in filled_rows if i > bottom]
    body = [rows[i] for i in kept]
    uncalculated = {column: row for column, row in worksheet.survey.uncalculated.items() if row > bottom}
    has_numbers = any(type(value) in (float, int) for row in body for value in row)
    sample = [value for row in body[:HEAD] for value in row[:HEAD] if isinstance(value, str)]
    cells = _SheetCells(body, names, uncalculated, declared=has_numbers)
    return Sheet(names, cells, np.array(kept, np.intp) + 1, sample, notes, [])


def _whole_header(
    rows: list[list[Any]], merges: list[Merge], top: int, names: list[str], wanted: Collection[str]
) -> tuple[list[str], int]:
    """Return the names, and the header's last row.

    A name that is merged with the cell below shows that it has several.
    """
    bottoms = [merge.bottom for merge in merges if merge.top <= top <= merge.bottom < top + _ROWS_OF_A_HEADER]
    bottom = max(bottoms, default=top)
    lowest_names = names
    for row in _as_text(rows[top + 1 : bottom + 1]):
        lowest_names = [lower or upper for lower, upper in zip(row, lowest_names)]
    if matches(lowest_names, wanted) < matches(names, wanted):  # the merged cell is a note beside the table
        return names, top
    return lowest_names, bottom


def _is_blank(row: list[Any]) -> bool:
    return row.count("") == len(row) or all(isinstance(value, str) and not value.strip() for value in row)


@dataclass
class _SheetCells:
    rows: list[list[Any]]
    names: list[str]
    uncalculated: dict[int, int]
    declared: bool  # a sheet without one number was filled with text throughout, and is read as a text file is

    def __call__(self, j: int) -> Cells:
        if j in self.uncalculated:
            raise DataError(
                f"Column '{self.names[j]}' has formulas that were never calculated, as in cell "
                f"{column_letters(j)}{self.uncalculated[j] + 1}. Open the workbook in a spreadsheet program, "
                "calculate it and save it."
            )
        values = [row[j] if type(row[j]) is float else _as_shown(row[j]) for row in self.rows]
        return cells_of_values(self.names[j], values, self.declared)


def _as_shown(value: Any) -> Any:
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    return "" if value in _ERRORS else value
