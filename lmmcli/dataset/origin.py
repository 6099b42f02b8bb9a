"""Where each row came from, so that a message can name its line."""

from typing import NamedTuple

from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor


class Origin(NamedTuple):
    file: str
    lines: Array
    rows: Array  # 1 is the file's first data row
    stacked: Factor | None = None  # the wide column
    unit: str = "line"  # what `lines` counts: columns, once a table is transposed
    files: Factor | None = None  # that of each row, where several are stacked

    def take(self, rows: Array) -> "Origin":
        stacked = self.stacked and self.stacked._replace(codes=self.stacked.codes[rows])
        files = self.files and self.files._replace(codes=self.files.codes[rows])
        return self._replace(lines=self.lines[rows], rows=self.rows[rows], stacked=stacked, files=files)

    def place(self, row: int) -> str:
        column = f" (column '{self.stacked.levels[self.stacked.codes[row]]}')" if self.stacked else ""
        file = self.files.levels[self.files.codes[row]] if self.files else self.file
        return f"{self.unit} {self.lines[row]}{column} of {file}"
