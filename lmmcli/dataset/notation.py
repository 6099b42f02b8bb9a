"""How a file writes gaps and numbers in text."""

import re

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.numbers import Numbers, read_numbers
from lmmcli.dataset.options import DataOptions

# With three decimals, the mark could be a separator of thousands; such a marker matches by its spelling alone.
_NUMERIC_MARKER = re.compile(rb"-?[0-9]+([.,][0-9]{1,2})?")


class Notation:
    def __init__(self, options: DataOptions, decimal: str | None) -> None:
        """`decimal` is the mark that the file's first rows suggest."""
        self.options = options
        self.decimal = decimal
        self.markers = {marker.strip().encode() for marker in options.missing}
        self.numeric_markers = [
            float(marker.replace(b",", b".")) for marker in self.markers if _NUMERIC_MARKER.fullmatch(marker)
        ]
        self._starts_a_marker = np.zeros(256, bool)
        for marker in self.markers:
            self._starts_a_marker[marker[0] if marker else 0] = True

    def numbers(self, text: Array, missing: Array) -> Numbers:
        return read_numbers(text, missing, self.options.decimal, self.decimal)

    def gaps(self, text: Array) -> Array:
        """Whether each of (n,) cells of bytes is a marker. -99 also stands for -99.0, but 99 not for the code 099."""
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
