"""How a file writes gaps and numbers in text."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec import structs

from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.numbers import Numbers, read_numbers
from lmmcli.dataset.options import MISSING, DataOptions, FileOptions
from lmmcli.options import as_yaml

# With three decimals, the mark could be a separator of thousands; such a marker matches by its spelling alone.
_NUMERIC_MARKER = re.compile(rb"-?[0-9]+([.,][0-9]{1,2})?")


class Notation:
    def __init__(self, options: FileOptions, decimal: str | None, key: str) -> None:
        """Prepare the markers of gaps.

        `decimal` is the mark that the file's first rows suggest, and `key` the place of the options in the spec.
        """
        self.options = options
        self.decimal = decimal
        self.key = key
        self.markers = {marker.strip().encode() for marker in options.missing}
        self.numeric_markers = [
            float(marker.replace(b",", b".")) for marker in self.markers if _NUMERIC_MARKER.fullmatch(marker)
        ]
        self._stored_markers = _values_of(self.markers)
        self._starts_a_marker = np.zeros(256, bool)
        for marker in self.markers:
            self._starts_a_marker[marker[0] if marker else 0] = True

    def numbers(self, text: Array, missing: Array) -> Numbers:
        return read_numbers(text, missing, self.options.decimal, self.decimal)

    def gaps(self, cells: Cells) -> Array:
        """Return whether each cell is empty or a marker, (n,)."""
        if cells.numbers is None:
            assert cells.text is not None
            gaps = self._markers_in(cells.text)
            return gaps | (cells.text == b"") if cells.declared else gaps
        no_number = np.isnan(cells.numbers)
        gaps = np.isin(cells.numbers, self._stored_markers)
        if cells.text is None:
            return gaps | no_number
        return gaps | np.where(cells.text == b"", no_number, self._markers_in(cells.text))

    def how_to_add(self, markers: Sequence[str]) -> str:
        """Return what to write in the spec so that these mark gaps too.

        `missing` replaces the list, so all are named.
        """
        missing = [*markers, *self.options.missing]
        path: Any = self.options.path
        if self.key == "data" and path and structs.replace(self.options, missing=MISSING) == DataOptions(path=path):
            return f"data: {as_yaml({'path': path, 'missing': missing})}"
        return f"missing: {as_yaml(missing)}  # under `{self.key}`"

    def spares_na(self, cells: Cells) -> bool:
        """Return whether NA may be a level. A typed source has gaps of its own, so its text is meant as it stands."""
        return cells.declared and self.options.missing == MISSING

    def _markers_in(self, text: Array) -> Array:
        """Return whether each of (n,) cells of bytes is a marker.

        -99 also stands for -99.0, but 99 not for the code 099.
        """
        gaps = np.zeros(len(text), bool)
        first_bytes = np.ascontiguousarray(text).view(np.uint8)[:: text.itemsize]
        suspects = np.flatnonzero(self._starts_a_marker.take(first_bytes))  # much quicker than comparing all cells
        if len(suspects):
            gaps[suspects] = (text[suspects, None] == np.array(list(self.markers))).any(axis=1)
        if self.numeric_markers:
            equals_a_marker = np.isin(self.numbers(text, gaps).values, self.numeric_markers)
            is_padded_code = np.strings.isdigit(text) & np.strings.startswith(text, b"0")
            gaps |= equals_a_marker & ~is_padded_code
        return gaps


def _values_of(markers: set[bytes]) -> list[float]:
    values = []
    for marker in markers:
        with suppress(ValueError):
            values.append(float(marker.replace(b",", b".")))
    return values
