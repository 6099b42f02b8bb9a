"""What must be known of a worksheet and python-calamine does not tell, taken from the workbook's XML.

calamine allocates the whole rectangle up to the last value, and ends the process if that fails. So the size is found
first. It also reads a formula that was never calculated as an empty cell, or as the 0 that its writer left there.
"""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element
    from zipfile import ZipFile

_PIECE = 4_000_000  # bytes of XML that are searched at once

# In SpreadsheetML a cell is <c r="B7" t="str"><f>formula</f><v>value</v></c>. One with a format alone is empty.
_PREFIX = rb"(?:\w+:)?"
_REFERENCE = re.compile(rb"""\sr=["']([A-Z]+[0-9]+)["']""")
_FORMULA_CELL = rb"<%sc(\s[^>]*+)>\s*+<%sf\b[^>]*+(?:(?<=/)>|>[^<]*+<[^>]*+>)\s*+(?:<%s(v|is)\b[^>]*+>([^<]*+))?" % (
    _PREFIX,
    _PREFIX,
    _PREFIX,
)

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


class Merge(NamedTuple):
    """A cell that spans several rows. Positions count from 0."""

    top: int
    bottom: int
    column: int


@dataclass
class Survey:
    n_rows: int = 0  # up to the last value
    n_columns: int = 0
    uncalculated: dict[int, int] = field(default_factory=dict)  # for a column, the last row with such a formula
    merges: list[Merge] = field(default_factory=list)  # only where calamine does not give them


def column_letters(column: int) -> str:
    """Return the letters of the column at this position, such as A for 0 and AA for 26."""
    before, last = divmod(column, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)


def _column_number(letters: bytes) -> int:
    """Return the position of the column with these letters, such as 0 for A."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _position(reference: bytes) -> tuple[int, int]:
    """Return the row and column of a cell's reference, such as (6, 1) for B7."""
    letters = reference.rstrip(b"0123456789")
    return int(reference[len(letters) :]) - 1, _column_number(letters)


def survey_xlsx(archive: "ZipFile", title: str) -> Survey:
    path, asks_for_calculation = _find_sheet(archive, title)
    survey = Survey()
    zeros: dict[int, int] = {}
    has_results = False
    with archive.open(path) as file:
        for piece in _whole_rows(file):
            references = [reference for row in piece.split(b"row>")[:-1] if (reference := _last_filled_cell(row))]
            if references:
                letters = {reference.rstrip(b"0123456789") for reference in references}
                survey.n_columns = max(survey.n_columns, max(map(_column_number, letters)) + 1)
                survey.n_rows = max(survey.n_rows, _position(references[-1])[0] + 1)
            for (row, column), result in _formulas(piece):
                if result is None:
                    survey.uncalculated[column] = row
                elif result == b"0":
                    zeros[column] = row
                else:
                    has_results = True
    if asks_for_calculation and not has_results:
        survey.uncalculated |= zeros
    return survey


def _find_sheet(archive: "ZipFile", title: str) -> tuple[str, bool]:
    """Return the sheet's path in the archive, and whether the workbook asks to be calculated when it is opened."""
    from xml.etree.ElementTree import fromstring

    paths = {path.replace("\\", "/").casefold(): path for path in archive.namelist()}
    main_part = "xl/workbook.xml"  # by custom. The package's own links may name another
    for link in fromstring(archive.read(paths["_rels/.rels"])) if "_rels/.rels" in paths else ():
        if link.attrib["Type"].endswith("/officeDocument"):
            main_part = link.attrib["Target"].lstrip("/").casefold()
    folder, name = posixpath.split(main_part)
    book = fromstring(archive.read(paths[main_part]))
    links = fromstring(archive.read(paths[posixpath.join(folder, "_rels", f"{name}.rels")]))
    sheet = next(sheet for sheet in book.iterfind("{*}sheets/{*}sheet") if sheet.get("name") == title)
    link_id = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
    path = posixpath.normpath(posixpath.join("/", folder, target)).lstrip("/").casefold()
    asks = any(settings.get("fullCalcOnLoad") in ("1", "true") for settings in book.iterfind("{*}calcPr"))
    return paths.get(path) or paths[path.removeprefix("xl/")], asks


def _whole_rows(file: IO[bytes]) -> Iterator[bytes]:
    """Yield the XML in pieces that split no row."""
    unfinished: list[bytes] = []
    while piece := file.read(_PIECE):
        rows, end_of_row, after = piece.rpartition(b"row>")
        if end_of_row:
            yield b"".join([*unfinished, rows, end_of_row])
            unfinished = []
        unfinished.append(after)
    yield b"".join(unfinished)  # holds the last row if a piece ended within its closing tag


def _last_filled_cell(row: bytes) -> bytes | None:
    """Return the reference of the row's last filled cell, or None if it has none.

    A search from the end of each row is ten times as quick as a look at every cell.
    """
    position = max(row.rfind(b"v>"), row.rfind(b"is>"), row.rfind(b"f>"), 0)
    while (position := row.rfind(b" r=", 0, position)) >= 0:
        if reference := _REFERENCE.match(row, position):
            return reference[1]
    return None


def _formulas(piece: bytes) -> Iterator[tuple[tuple[int, int], bytes | None]]:
    """Yield the position of each formula, and its stored result."""
    if b"</f>" not in piece and b":f>" not in piece:
        return
    for attributes, holder, value in re.findall(_FORMULA_CELL, piece):
        if reference := _REFERENCE.search(attributes):
            gave_empty_text = holder and re.search(rb"""\bt=["'](str|inlineStr)""", attributes)
            has_result = value.strip() or gave_empty_text
            yield _position(reference[1]), value if has_result else None


def survey_ods(archive: "ZipFile") -> dict[str, Survey]:
    """Survey all sheets, since calamine loads all. Rows and cells carry the number of times that they repeat."""
    from xml.etree.ElementTree import iterparse

    surveys = {}
    survey = Survey()
    row = 0
    with archive.open("content.xml") as file:
        for _, element in iterparse(file):
            if element.tag == f"{_TABLE}table-row":
                repeats = int(element.get(f"{_TABLE}number-rows-repeated", 1))
                _survey_ods_row(survey, element, row, repeats)
                row += repeats
                element.clear()
            elif element.tag == f"{_TABLE}table":
                surveys[element.get(f"{_TABLE}name", "")] = survey
                survey = Survey()
                row = 0
    return surveys


def _survey_ods_row(survey: Survey, cells: "Element", row: int, row_repeats: int) -> None:
    column = 0
    for cell in cells:
        repeats = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        has_value = f"{_OFFICE}value-type" in cell.attrib
        has_formula = f"{_TABLE}formula" in cell.attrib
        if has_value or has_formula:
            survey.n_rows = row + row_repeats
            survey.n_columns = max(survey.n_columns, column + repeats)
        if has_formula and not has_value and not len(cell):
            survey.uncalculated[column] = row
        span = int(cell.get(f"{_TABLE}number-rows-spanned", 1))
        if span > 1:
            survey.merges.append(Merge(row, row + span - 1, column))
        column += repeats
