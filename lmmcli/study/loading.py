"""Read the data that a spec names, or the DataFrame that stands in for them, and give them their shape."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import structs

from lmmcli.dataset.joining import join
from lmmcli.dataset.options import MISSING, DataOptions, FileOptions
from lmmcli.dataset.reshape import stack, transpose
from lmmcli.dataset.sources import Opened, open_file, open_frame
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, Notice, SpecError
from lmmcli.formula.terms import parse_formula
from lmmcli.spec.model import Spec


class Loaded(NamedTuple):
    data: Dataset  # transposed, stacked and joined as the spec asks, and not yet filtered
    description: str  # for the user: the files, and how they were read
    digest: str
    side_digests: dict[str, str]  # of each joined file, by its path in the spec
    notices: list[Notice]
    labels: dict[str, str]  # the files' own, for their columns


def load(spec: Spec, folder: Path, data_folder: Path, frame: Any, needed: Sequence[str]) -> Loaded:
    """Read the data, and transpose, stack and join them as the spec says.

    `frame` is a DataFrame, or None to read the spec's file. `needed` names the columns that the models use.

    The path of the data is relative to `data_folder`, and those of other files to `folder`.
    """
    options = spec.data_options
    expected = _expected_names(spec, needed)
    opened = _open_data(options, data_folder, frame, expected)
    data = opened.data
    description = opened.description
    if options.transpose:
        data = transpose(data, options.transpose)
        description += ", transposed"
    if options.stack:
        data = stack(data, options.stack)
        description += f", stacked into {len(data):,} rows"
    side_digests = {}
    notices = opened.notices
    labels = dict(opened.labels)
    for position, side_options in enumerate(options.join):
        if side_options.missing == MISSING:
            side_options = structs.replace(side_options, missing=options.missing)
        side = read_side_file(folder, side_options, expected, "data", "join", position)
        try:
            data = join(data, side.data, side_options.on)
        except SpecError as error:
            raise error.under("data", "join", position, "on") from None
        description += f", joined with {side.description}"
        side_digests[side_options.path] = side.digest
        notices += side.notices
        labels = dict(side.labels) | labels
    return Loaded(data, description, opened.digest, side_digests, notices, labels)


def read_side_file(folder: Path, options: FileOptions, expected: Iterable[str], *key: str | int) -> Opened:
    """Read a table that the spec names under `key`, and return it with its digest.

    Names that are `expected` help to find its header.
    """
    path = None if options.path == "-" else folder / Path(options.path or "").expanduser()
    try:
        return open_file(path, options, expected, ".".join(part for part in key if isinstance(part, str)))
    except SpecError as error:
        raise error.under(*key) from None
    except DataError as error:
        raise SpecError(str(error), *key) from None


def _open_data(options: DataOptions, folder: Path, frame: Any, expected: list[str]) -> Opened:
    if frame is not None:
        return open_frame(frame, options)
    if not options.path:
        raise SpecError("The key `data` is missing. It takes the path of the data file.")
    # The names of a table that is yet to be transposed run down its first column, and would mislead.
    return read_side_file(folder, options, [] if options.transpose else expected, "data")


def _expected_names(spec: Spec, needed: Sequence[str]) -> list[str]:
    """Return the column names by which the reader tells the header from the lines above it."""
    options = spec.data_options
    names = [*needed, *spec.splitting_columns]
    if left := parse_formula(spec.formula)[0]:
        names += left.names()
    stacked = [pattern for stack_options in options.stack for pattern in stack_options.columns]
    for pattern in [*spec.responses, *stacked]:
        names += pattern.split("..")
    for side_options in options.join:
        names += side_options.on
    return names
