"""Read the files of SAS, SPSS and Stata with pyreadstat. Values that they declare missing arrive as gaps."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmmcli.dataset.cells import Cells
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers import calendars
from lmmcli.dataset.readers.calendars import Calendar, cells_in_format
from lmmcli.dataset.readers.values import cells_of_values, text_of, widen
from lmmcli.dataset.sheet import Sheet, require_few_cells
from lmmcli.errors import DataError

_ICONV_NAMES = {"mac-roman": "macintosh", "mac-latin2": "mac-centraleurope", "utf-8-sig": "utf-8"}
_NUMERAL = r"-?[0-9]+(\.[0-9]+)?"


def read_sas(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    return _read(raw, "read_sas7bdat", "SAS", calendars.SAS, options.encoding)


def read_spss(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    return _read(raw, "read_sav", "SPSS", calendars.SPSS, options.encoding)


def read_spss_portable(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    return _read(raw, "read_por", "SPSS portable", calendars.SPSS, None)


def read_stata(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    return _read(raw, "read_dta", "Stata", calendars.STATA, options.encoding)


@dataclass
class _StoredCells:
    columns: list[Cells | DataError]  # a fault in a column matters only if it is used

    def __call__(self, j: int) -> Cells:
        column = self.columns[j]
        if isinstance(column, DataError):
            raise column
        return column


def _read(raw: bytes, function: str, note: str, calendar: Calendar, encoding: str | None) -> Sheet:
    import pyreadstat

    read = getattr(pyreadstat, function)
    settings = {"output_format": "dict", "disable_datetime_conversion": True}
    if encoding:
        settings["encoding"] = _as_iconv_spells(encoding)
    try:
        _, outline = read(io.BytesIO(raw), metadataonly=True, **settings)
        require_few_cells((outline.number_rows or 0) * outline.number_columns)
        values, metadata = read(io.BytesIO(raw), **settings)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error) or "character set" in str(error):
            assumed = encoding or "the encoding that it states"
            raise DataError(
                f"The text in this {note} file cannot be read in {assumed}. Name another under `data.encoding`."
            ) from None
        raise
    n_rows = max(map(len, values.values()), default=0)
    names = [text_of(name) for name in values]
    columns: list[Cells | DataError] = []
    for name in list(values):
        try:
            columns.append(_cells(name, values.pop(name), metadata, calendar))
        except DataError as fault:
            columns.append(fault)
    labels = {text_of(name): text_of(label) for name, label in metadata.column_names_to_labels.items()}
    return Sheet(names, _StoredCells(columns), np.arange(1, n_rows + 1), [], [note], [], labels=labels)


def _as_iconv_spells(encoding: str) -> str:
    name = re.sub(r"^iso(?=[0-9])", "iso-", codecs.lookup(encoding).name).replace("_", "-")
    return _ICONV_NAMES.get(name, name)


def _cells(name: str, values: list[Any], metadata: Any, calendar: Calendar) -> Cells:
    stored_type = metadata.readstat_variable_types[name]
    labels = metadata.variable_value_labels.get(name)
    if stored_type == "string":
        cells = cells_of_values(name, values)
    else:
        numbers = np.array(values, float)
        if stored_type == "float":
            numbers = widen(numbers.astype(np.float32))
        cells = cells_in_format(numbers, metadata.original_variable_types[name] or "", calendar)
    return _with_labels(name, cells, labels) if labels else cells


def _with_labels(name: str, cells: Cells, labels: Mapping[Any, str]) -> Cells:
    """Return the cells with their value labels.

    The codes keep their values, and are spelled by their labels. If every code has one, they are a factor.

    Labels that are all numbers stand for their own values, since those are what the tables show.
    """
    label_of = {text_of(code): text_of(label) for code, label in labels.items()}
    spellings, positions = cells.distinct()
    codes = [spelling.decode() for spelling in spellings.tolist()]
    if not any(label_of.get(code) for code in codes):  # as when only the values that are declared missing have labels
        return cells
    texts = [label_of.get(code) or code for code in codes]
    uses = Counter(texts)
    texts = [f"{text} ({code})" if uses[text] > 1 else text for text, code in zip(texts, codes)]
    labelled = cells_of_values(name, texts).take(positions)._replace(numbers=cells.numbers)
    if not all(label_of.get(code) for code in codes if code):
        return labelled
    if all(re.fullmatch(_NUMERAL, text) for text in texts if text):  # as haven saves weeks 0, 4 and 12, coded 1 to 3
        labelled = labelled._replace(numbers=np.array([float(text or "nan") for text in texts])[positions])
    ordered = texts if cells.text is None else []  # distinct numbers are sorted, and codes in text need not be
    return labelled._replace(categories=tuple(text for text in ordered if text))
