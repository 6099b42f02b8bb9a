"""Several files as one table: find them, rename their columns, and stack them by those names."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lmmcli import limits
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.levels import Factor, natural_key
from lmmcli.dataset.notation import Notation
from lmmcli.dataset.origin import Origin
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, SpecError, suggestion

_WRAPPING = re.compile(r"\.(gz|bz2|xz|zip)$", re.IGNORECASE)
_LOCK_OF_EXCEL = "~$"  # starts the name of a small file beside each workbook that is open


def find_files(folder: Path, patterns: Sequence[str]) -> list[str]:
    """Return the paths that these paths and globs stand for. A file of exactly a glob's name wins."""
    found = []
    for pattern in patterns:
        if not re.search(r"[*?\[]", pattern) or "\0" in pattern or os.path.exists(folder / os.path.expanduser(pattern)):
            found.append(pattern)
            continue
        matches = glob.glob(os.path.expanduser(pattern), root_dir=folder, recursive=True)
        matches = [path for path in matches if not Path(path).name.startswith(_LOCK_OF_EXCEL)]
        if not matches:
            raise SpecError(
                f"No file matches '{pattern}' in {folder.absolute()}. Paths in a spec are relative to it.", "data"
            )
        found += sorted((Path(path).as_posix() for path in matches), key=natural_key)
    if len(found) > limits.DATA_FILES:
        raise SpecError(f"These are {len(found):,} files; the limit is {limits.DATA_FILES:,}. Merge some.", "data")
    return found


def short_names(paths: Sequence[str]) -> list[str]:
    """Return the names without their endings. Where those do not tell the files apart, the folders stay."""
    bare = [Path(os.path.splitext(_WRAPPING.sub("", path))[0]) for path in paths]
    choices = [[path.name for path in bare], [path.as_posix() for path in bare], list(paths)]
    return next(names for names in choices if len(set(names)) == len(set(paths)))


def rename(tables: Sequence[Dataset], new_names: Mapping[str, str]) -> list[Dataset]:
    """Return the tables with these columns renamed. Each name, or position from 1, must be in one of them at least."""
    for old in new_names:
        if all(_position(table, old) is None for table in tables):
            cure = suggestion(old, tables[0].positions, "columns")
            raise SpecError(f"{tables[0].origin.file} has no column '{old}'. {cure}", "data", "rename", old)
    return [renamed_where_present(table, new_names) for table in tables]


def renamed_where_present(table: Dataset, new_names: Mapping[str, str]) -> Dataset:
    changes = {old: position for old in new_names if (position := _position(table, old)) is not None}
    names = list(table.names)
    for old, position in changes.items():
        if list(changes.values()).count(position) > 1:
            raise SpecError(
                f"Column {position + 1} of {table.origin.file} is renamed twice. Keep one.", "data", "rename", old
            )
        names[position] = new_names[old]
    for old in changes:
        if names.count(new_names[old]) > 1:
            message = f"{table.origin.file} would have two columns '{new_names[old]}'. Choose another name."
            raise SpecError(message, "data", "rename", old)
    return table.renamed(names) if changes else table


def _position(table: Dataset, key: str) -> int | None:
    if key in table:
        return table.position(key)
    return int(key) - 1 if re.fullmatch("[0-9]{1,9}", key) and 1 <= int(key) <= len(table.names) else None


def stack_files(tables: Sequence[Dataset], paths: Sequence[str], files_to: str | None) -> Dataset:
    """Return the rows of each in turn. A column that one of them lacks is an error where it is used."""
    if len(tables) == 1 and not files_to:
        return tables[0]
    names = list(tables[0].names)
    known = set(tables[0].folded)
    for table in tables[1:]:
        names += [name for name in table.positions if name.casefold() not in known]
        known.update(table.folded)
    if files_to and files_to.casefold() in known:
        raise SpecError(f"The files already have a column '{files_to}'. Choose another name.", "data", "files_to")

    file = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    lines = np.concatenate([table.origin.lines for table in tables])
    name = tables[0].origin.file if len(tables) == 1 else f"the {len(tables):,} files"
    origin = Origin(
        name, lines, np.arange(1, len(file) + 1), unit=tables[0].origin.unit, files=Factor(file, list(paths))
    )
    marks = {table.decimal for table in tables} - {None}
    notation = Notation(tables[0].options, min(marks, key=str) if len(marks) == 1 else None, "data")
    cells = _Stacked(tables, paths, names, marks_differ=len(marks) > 1)
    if files_to:
        cells.of_files = Cells(np.array([name.encode() for name in short_names(paths)])[file], categories=())
    return Dataset([*names, files_to] if files_to else names, cells, origin, notation)


@dataclass
class _Stacked:
    tables: Sequence[Dataset]
    paths: Sequence[str]
    names: list[str]
    marks_differ: bool  # some have decimal commas and others points, so each must read its own numbers
    of_files: Cells | None = None  # the column under `files_to`

    def __call__(self, j: int) -> Cells:
        if self.of_files and j == len(self.names):
            return self.of_files
        parts = [self._part(table, path, self.names[j]) for table, path in zip(self.tables, self.paths)]
        text = numbers = None
        if any(part.text is not None for part in parts):
            text = np.concatenate([np.zeros(part.size, "S1") if part.text is None else part.text for part in parts])
        if any(part.numbers is not None for part in parts):
            numbers = np.concatenate(
                [np.full(part.size, np.nan) if part.numbers is None else part.numbers for part in parts]
            )
        orders = {part.categories for part in parts}
        categories = None if None in orders else orders.pop() if len(orders) == 1 else ()
        return Cells(
            text, numbers, all(part.declared or part.text is None for part in parts) and text is not None, categories
        )

    def _part(self, table: Dataset, path: str, name: str) -> Cells:
        if not name:
            return Cells(np.zeros(len(table), "S1"))
        if name not in table:
            raise DataError(
                f"{path} has no column '{name}', which others of the files have. "
                f"{suggestion(name, table.positions, 'columns')} If it has another name there, add that under "
                "`data.rename`."
            )
        column = table.column(name, keep=False)
        if not self.marks_differ or column.source.text is None:
            return column.source
        return column.source._replace(numbers=np.where(column.unreadable, np.nan, column.parsed.values))
