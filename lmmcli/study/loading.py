"""Read the data that a spec names, or the DataFrame that stands in for them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.reshape import stack
from lmmcli.dataset.sources import Opened, open_file, open_frame
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, Notice, SpecError
from lmmcli.formula.terms import parse_formula
from lmmcli.spec.model import Spec


class Loaded(NamedTuple):
    data: Dataset  # reshaped, if the spec asks for that, and not yet filtered
    description: str  # for the user: the file, and how it was read
    digest: str
    notices: list[Notice]


def load(spec: Spec, folder: Path, frame: Any, needed: Sequence[str]) -> Loaded:
    """`frame` is a DataFrame, or None to read the spec's file. `needed` names the columns that the models use."""
    options = spec.data_options
    if frame is not None:
        opened = open_frame(frame, options)
    elif options.path:
        opened = read_named_file(folder, options, _expected_names(spec, needed), "data")
    else:
        raise SpecError("The key `data` is missing. It takes the path of the data file.")
    data = opened.data
    if options.stack:
        data = stack(data, options.stack)
    return Loaded(data, opened.description, opened.digest, opened.notices)


def read_named_file(folder: Path, options: FileOptions, expected: Iterable[str], *key: str | int) -> Opened:
    """Any table that a spec names under `key`. Its path is relative to `folder`, and - is standard input."""
    path = None if options.path == "-" else folder / Path(options.path or "").expanduser()
    try:
        return open_file(path, options, expected)
    except SpecError as error:
        raise error.under(*key) from None
    except DataError as error:
        raise SpecError(str(error), *key) from None


def _expected_names(spec: Spec, needed: Sequence[str]) -> list[str]:
    """Column names by which the reader tells the header from the lines above it."""
    names = [*needed, *spec.by]
    if left := parse_formula(spec.formula)[0]:
        names += left.names()
    stacked = [pattern for options in spec.data_options.stack for pattern in options.columns]
    for pattern in [*spec.responses, *stacked]:
        names += pattern.split("..")
    return names
