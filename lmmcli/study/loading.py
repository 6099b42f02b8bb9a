"""Read the data that a spec names, or the DataFrame that stands in for them, and give them their shape."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import structs

from lmmcli.dataset.computing import Computed
from lmmcli.dataset.joining import join
from lmmcli.dataset.options import MISSING, DataOptions, FileOptions
from lmmcli.dataset.reshape import stack, transpose
from lmmcli.dataset.several import find_files, rename, stack_files
from lmmcli.dataset.sources import Opened, open_file, open_frame
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, Notice, SpecError, listing, plural
from lmmcli.formula.definitions import parse_definition
from lmmcli.formula.terms import parse_formula
from lmmcli.spec.model import Spec

_MOST_MATCHES = 60  # columns that are listed for one range


class Loaded(NamedTuple):
    data: Dataset  # prepared as the spec asks, and not yet filtered
    description: str  # for the user: the files, and how they were read
    digest: str
    side_digests: dict[str, str]  # of each joined file, and of each of several data files, by its path
    notices: list[Notice]
    labels: dict[str, str]  # the files' own, for their columns
    computed: Computed
    matches: list[str]  # what each range under `stack` stood for


def load(spec: Spec, folder: Path, data_folder: Path, frame: Any, needed: Sequence[str]) -> Loaded:
    """Read the data. Then rename, transpose, stack, join and compute, as the spec says.

    `frame` is a DataFrame, or None to read the spec's files. `needed` names the columns that the models use.

    The paths of the data are relative to `data_folder`, and those of other files to `folder`.
    """
    options = spec.data_options
    expected = _expected_names(spec, needed)
    opened, side_digests = _open_data(options, data_folder, frame, expected)
    data = opened.data
    description = opened.description
    if options.transpose:
        data = transpose(data, options.transpose)
        description += ", transposed"
    matches = []
    if options.stack:
        wide, data = data, stack(data, options.stack)
        matches = [line for of_stack in options.stack for line in matches_of_ranges(wide, of_stack.columns)]
        description += f", stacked into {len(data):,} rows"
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
    computed = Computed(data, options.compute)
    notices += computed.notices
    return Loaded(computed.data, description, opened.digest, side_digests, notices, labels, computed, matches)


def matches_of_ranges(data: Dataset, patterns: Sequence[str], skip: Sequence[str] = ()) -> Iterator[str]:
    """Yield what each range stands for, which changes in silence when a file's columns are reordered."""
    for pattern in patterns:
        if ".." in pattern and pattern not in data:
            names = data.select([pattern], skip)
            yield f"{pattern} is {plural(len(names), 'column')}: {listing(names, _MOST_MATCHES)}"


def read_side_file(folder: Path, options: FileOptions, expected: Iterable[str], *key: str | int) -> Opened:
    """Read a table that the spec names under `key`, and return it with its digest.

    Names that are `expected` help to find its header.
    """
    return _read(folder, options.path or "", options, expected, *key)


def _read(folder: Path, name: str, options: FileOptions, expected: Iterable[str], *key: str | int) -> Opened:
    path = None if name == "-" else folder / Path(name).expanduser()
    try:
        return open_file(path, options, expected, ".".join(part for part in key if isinstance(part, str)))
    except SpecError as error:
        raise error.under(*key) from None
    except DataError as error:
        raise SpecError(str(error), *key) from None


def _open_data(options: DataOptions, folder: Path, frame: Any, expected: list[str]) -> tuple[Opened, dict[str, str]]:
    """Return the files as one table with its columns renamed, and the digest of each if a list or a glob names them."""
    if frame is not None:
        if options.files_to:
            raise SpecError("A DataFrame comes from no files. Remove this.", "data", "files_to")
        paths, files = [""], [open_frame(frame, options)]
    elif not any(options.paths):
        raise SpecError("The key `data` is missing. It takes the path of the data file.")
    else:
        paths = find_files(folder, options.paths)
        # The names of a table that is yet to be transposed run down its first column, and would mislead.
        files = [_read(folder, path, options, [] if options.transpose else expected, "data") for path in paths]
    tables = rename([file.data for file in files], options.rename)
    labels = {
        new: file.labels.get(old, "")
        for file, table in zip(files, tables)
        for old, new in zip(file.data.names, table.names)
    }
    whole = files[0]._replace(data=stack_files(tables, paths, options.files_to), labels=labels)
    digests = (
        {} if frame is not None or paths == [options.path] else {path: file.digest for path, file in zip(paths, files)}
    )
    if len(files) == 1:
        return whole, digests
    notices = [Notice(code, f"{path}: {message}") for path, file in zip(paths, files) for code, message in file.notices]
    description = (
        f"{len(files):,} files with {len(whole.data):,} rows: {listing((file.description for file in files), 3)}"
    )
    digest = hashlib.sha256("".join(file.digest for file in files).encode()).hexdigest()
    return whole._replace(digest=digest, description=description, notices=notices), digests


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
    names += [old for old in options.rename if not old.isdigit()]  # a position could be taken for a cell
    names += [name for source in options.compute.values() for name in parse_definition(source).names()]
    return names
