"""Read JSON records and JSON Lines. Tables whose cells are Python's objects, as a database's are too, become sheets."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmmcli import limits
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers.values import cells_of_values, text_of
from lmmcli.dataset.sheet import HEAD, Sheet
from lmmcli.errors import DataError

_AS_RECORDS = 'Save one flat object for each row, as pandas does with to_json(orient="records").'


def read_json(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    if len(raw) > limits.JSON_BYTES:
        raise DataError(f"The limit for JSON is {limits.JSON_BYTES:,} bytes. Save the table as CSV or Parquet.")
    text = raw.decode(json.detect_encoding(raw))
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise _not_json(error.lineno, error) from None
        numbered = {number: line for number, line in enumerate(text.split("\n"), start=1) if line.strip()}
        return _sheet([_line(*item) for item in numbered.items()], list(numbered), "line", "JSON Lines")
    records = document if isinstance(document, list) else [document]
    return _sheet(records, range(1, len(records) + 1), "record", "JSON")


def _line(number: int, line: str) -> Any:
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        raise _not_json(number, error) from None


def _not_json(line: int, error: json.JSONDecodeError) -> DataError:
    return DataError(f"Line {line} is no valid JSON ({error.msg}). The file may be cut short. Export it again.")


def _sheet(records: list[Any], places: Sequence[int], unit: str, note: str) -> Sheet:
    for place, record in zip(places, records):
        if not isinstance(record, dict):
            raise DataError(f"This JSON is no table: {unit} {place} is no object with names. {_AS_RECORDS}")
        if nested := [key for key, value in record.items() if isinstance(value, dict | list)]:
            raise DataError(
                f"This JSON is nested: '{nested[0]}' in {unit} {place} holds more than one value. {_AS_RECORDS}"
            )
    keys = list(dict.fromkeys(key for record in records for key in record))
    require_few_values(len(keys) * len(records))
    columns = [[record.get(key) for record in records] for key in keys]
    return sheet_of_columns(keys, columns, places, note)._replace(unit=unit)


def require_few_values(count: int) -> None:
    if count > limits.RECORD_CELLS:
        raise DataError(
            f"The table has over {limits.RECORD_CELLS:,} cells, the limit for this format. Use fewer, or CSV."
        )


def sheet_of_columns(keys: Sequence[str], columns: Sequence[Sequence[Any]], places: Sequence[int], note: str) -> Sheet:
    """A table that holds nothing but text is read as a text file is."""
    names = [text_of(key) for key in keys]
    has_numbers = any(type(value) in (int, float) for column in columns for value in column)
    sample = [value for column in columns for value in column[:HEAD] if isinstance(value, str)]
    return Sheet(names, _Values(names, columns, has_numbers), np.array(places, np.intp), sample, [note], [])


@dataclass
class _Values:
    names: list[str]
    columns: Sequence[Sequence[Any]]
    declared: bool

    def __call__(self, j: int) -> Cells:
        return cells_of_values(self.names[j], self.columns[j], self.declared)
