"""Read the data that a spec names, or the DataFrame that stands in for them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lmmcli.dataset.options import DataOptions
from lmmcli.dataset.reshape import stack
from lmmcli.dataset.sheet import Sheet
from lmmcli.dataset.sources import frame_digest, read_file, read_frame
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, Notice, SpecError, plural
from lmmcli.formula.terms import parse_formula
from lmmcli.spec.model import Spec


class Loaded(NamedTuple):
    data: Dataset  # stacked, if the spec asks for that, and not yet filtered
    description: str  # for the user: the file, and how it was read
    digest: str
    categories: Mapping[str, Sequence[str]]  # the levels of each categorical column, in their order
    notices: list[Notice]


def load(spec: Spec, folder: Path, frame: Any, needed: Sequence[str]) -> Loaded:
    """`frame` is a DataFrame, or None to read the spec's file. `needed` names the columns that the models use."""
    options = spec.data_options
    if frame is None:
        sheet, data, digest = _read_file(options, folder, _expected_names(spec, needed))
    else:
        sheet = read_frame(frame)
        digest = frame_digest(frame)
        data = Dataset.of(sheet, "the DataFrame", options)
    description = _describe(sheet, data)
    if options.stack:
        data = stack(data, options.stack)
    return Loaded(data, description, digest, sheet.categories, list(sheet.notices))


def _read_file(options: DataOptions, folder: Path, expected: set[str]) -> tuple[Sheet, Dataset, str]:
    if not options.path:
        raise SpecError("The key `data` is missing. It takes the path of the data file.")
    path = None if options.path == "-" else folder / Path(options.path).expanduser()
    file = path.name if path else "standard input"
    try:
        sheet, digest = read_file(path, options, expected)
        return sheet, Dataset.of(sheet, file, options), digest
    except DataError as error:
        raise SpecError(f"{path or file}: {error}", "data") from None


def _expected_names(spec: Spec, needed: Sequence[str]) -> set[str]:
    """Column names in lower case, by which the reader tells the header from the lines above it."""
    names = [*needed, *spec.by]
    if left := parse_formula(spec.formula)[0]:
        names += left.names()
    stacked = [pattern for options in spec.data_options.stack for pattern in options.columns]
    for pattern in [*spec.responses, *stacked]:
        names += pattern.split("..")
    return {name.casefold() for name in names}


def _describe(sheet: Sheet, data: Dataset) -> str:
    notes = list(sheet.notes)
    if data.decimal == ",":
        notes.append("decimal commas")
    return f"{data.origin.file} ({plural(len(data), 'row')}; {', '.join(notes)})"
