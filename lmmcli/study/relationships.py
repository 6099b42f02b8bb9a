"""Read the spec's `relationships`: a square matrix, or a pedigree."""

import re
from collections import Counter
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.suspects import MISSING_MARKER
from lmmcli.dataset.table import Dataset
from lmmcli.design.random.kinship import KnownMatrix, Relationship
from lmmcli.design.random.pedigree import Pedigree
from lmmcli.errors import DataError, Notice, SpecError, listing
from lmmcli.linalg import cholesky, eigen
from lmmcli.spec.model import RelationshipOptions
from lmmcli.study.loading import read_side_file

_UNKNOWN = ("", "0")  # a parent
_OTHER_UNKNOWN = re.compile(r"unknown|unk|none|missing|\*|0+|-1|-9+", re.IGNORECASE)  # as other programs write it
_NO_PARENT = re.compile(
    r"(.*[\W_])?(b?(year|yr)s?|yob|dob|birth\w*|born|date|sex|gender|gen(eration)?|herd|breed|cohort)([\W_].*)?",
    re.IGNORECASE,
)
_PARENT = re.compile(r"sire|dam|father|mother|parent|^[fm]id$", re.IGNORECASE)
_JUST_A_PARENT = re.compile(r"(sire|dam|father|mother)[\W_]?(id)?", re.IGNORECASE)
_YEAR_OR_SEX = re.compile(r"(19|20)[0-9]{2}|m|f|male|female", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)\.0+")  # as pandas writes those of a column with gaps
# Shares of the mean diagonal. A file has rounded its numbers, so a singular matrix comes back slightly indefinite.
_ASYMMETRY = 1e-4
_NEGATIVE_EIGENVALUE = 1e-2


class Relationships(NamedTuple):
    matrices: dict[str, Relationship]
    digests: dict[str, str]  # by path
    notices: list[Notice]


def read_relationships(given: Mapping[str, RelationshipOptions], folder: Path) -> Relationships:
    found = Relationships({}, {}, [])
    for name, options in given.items():
        form = "pedigree" if options.pedigree else "matrix"
        path = str(options.pedigree or options.matrix)
        key = ("relationships", name, form)
        opened = read_side_file(folder, FileOptions(path=path), [], *key)
        try:
            found.matrices[name] = _pedigree(name, opened.data) if options.pedigree else _matrix(name, opened.data)
        except DataError as error:
            raise SpecError(f"{path}: {error}", *key) from None
        found.digests[path] = opened.digest
        found.notices.extend(opened.notices)
    return found


def _levels(data: Dataset, position: int, what: str) -> list[str]:
    """Return a column that names each level once."""
    labels: list[str] = data.column_at(position).texts().tolist()
    if "" in labels:
        raise DataError(f"The {what} on {data.origin.place(labels.index(''))} has no name. Give it one, or remove it.")
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        first, second = [data.origin.place(row) for row, other in enumerate(labels) if other == label][:2]
        raise DataError(f"The {what} '{label}' is listed twice: on {first} and on {second}. Keep one.")
    return labels


def _require_few(count: int, limit: int) -> None:
    if count > limit:
        raise DataError(
            f"It has {count:,} levels; the limit is {limit:,}. Leave out those that have no data and "
            "are no ancestor of any that has."
        )


def _matrix(name: str, data: Dataset) -> KnownMatrix:
    labels = _levels(data, 0, "level")
    _require_few(len(labels), limits.RELATED_LEVELS)
    header = data.names[1:]
    if sorted(header) != sorted(labels):
        odd = sorted(set(header) ^ set(labels)) or [label for label, count in Counter(header).items() if count > 1]
        raise DataError(
            f"A relationship matrix has the same levels in its header and in its first column, and these are not in "
            f"both, once: {listing(odd, 6)}. It has {len(labels):,} rows and {len(header):,} columns of numbers."
        )
    position = {label: j for j, label in enumerate(header, start=1)}
    K = np.array([_entries(data, position[label]) for label in labels]).T
    if np.isnan(K).any():
        row, column = np.argwhere(np.isnan(K))[0]
        raise DataError(f"The entry for {labels[row]} and {labels[column]} is empty. Give both halves of the matrix.")
    scale = np.abs(K.diagonal()).mean()
    asymmetry = np.abs(K - K.T)
    if asymmetry.max() > _ASYMMETRY * scale:
        row, column = np.unravel_index(asymmetry.argmax(), K.shape)
        raise DataError(
            f"The matrix is not symmetric: it has {K[row, column]:g} for {labels[row]} and {labels[column]}, and "
            f"{K[column, row]:g} the other way round. Correct one of the two."
        )
    return KnownMatrix(name, labels, _semidefinite((K + K.T) / 2, scale))


def _entries(data: Dataset, position: int) -> Array:
    column = data.column_at(position)
    if column.unreadable.any():
        rows = np.flatnonzero(column.unreadable)[:1]
        raise DataError(
            f"Column '{column.name}' has '{column.spelled(rows)[0]}' on {data.origin.place(rows[0])}. "
            "Write a plain number there."
        )
    return column.numbers()


def _semidefinite(K: Array, scale: float) -> Array:
    """Return K with any eigenvalue that rounding has made negative set to zero."""
    try:
        cholesky(K)
        return K
    except np.linalg.LinAlgError:
        d, U = eigen(K)
    if d[0] < -_NEGATIVE_EIGENVALUE * scale:
        raise DataError(
            f"The matrix is not positive semidefinite: its smallest eigenvalue is {d[0]:.3g}, so it is no covariance "
            "matrix. Check that it holds relationships and not distances, and write it with more decimals."
        )
    return U * np.maximum(d, 0) @ U.T


def _pedigree(name: str, data: Dataset) -> Pedigree:
    if len(data.names) < 3:
        raise DataError("A pedigree needs three columns: the animal and its two parents.")
    animals = _levels(data, 0, "animal")
    if "0" in animals:
        place = data.origin.place(animals.index("0"))
        raise DataError(f"0 stands for an unknown parent, so the animal on {place} needs another name.")
    sires, dams = (_parents(data, position, animals) for position in (1, 2))
    parents = {animal: [p for p in pair if p not in _UNKNOWN] for animal, *pair in zip(animals, sires, dams)}
    try:
        oldest_first = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        line = ", the parent of ".join(error.args[1])
        raise DataError(f"The pedigree has a loop, so an animal is its own ancestor: {line}. Correct one.") from None
    _require_few(len(oldest_first), limits.ANIMALS)
    generation: dict[str, int] = {}
    for animal in oldest_first:
        generation[animal] = 1 + max((generation[parent] for parent in parents.get(animal, [])), default=-1)
    labels = animals + [animal for animal in oldest_first if animal not in parents]  # the file's order, then founders
    position = {label: i for i, label in enumerate(labels)}
    numbers = np.full((2, len(labels)), -1)
    numbers[:, : len(animals)] = [[position.get(parent, -1) for parent in side] for side in (sires, dams)]
    return Pedigree(name, labels, numbers, np.array([generation[label] for label in labels]))


def _parents(data: Dataset, position: int, animals: list[str]) -> list[str]:
    """Return the parents in one column of a pedigree, refusing likely misspellings and markers of gaps.

    A parent with no row of its own is a founder. So a misspelling would cut a link, and a marker would make half-sibs.
    """
    parents: list[str] = data.column_at(position).texts().tolist()
    known = {*animals, *_UNKNOWN}
    _require_parents(data, position, parents, animals)
    by_plain_form = {_plain_form(animal): animal for animal in animals}
    for row, parent in enumerate(parents):
        if parent not in known and (number := _WHOLE_NUMBER.fullmatch(parent)):
            parent = parents[row] = number.group(1)
        if parent in known:
            continue
        if MISSING_MARKER.fullmatch(parent) or _OTHER_UNKNOWN.fullmatch(parent):
            cure = "If it stands for an unknown parent, write 0 or nothing."
        elif _plain_form(parent) in by_plain_form:
            cure = f"If it is '{by_plain_form[_plain_form(parent)]}', spell both alike."
        else:
            continue
        raise DataError(
            f"The parent '{parent}' on {data.origin.place(row)} is not among the animals. {cure} "
            "If not, give it a row of its own."
        )
    return parents


def _plain_form(name: str) -> str:
    """Return what the spellings of one name share: no case, spaces or leading zeros, and 1e+05 as R means it."""
    if re.fullmatch(r"[0-9]e\+[0-9]{2}", name):
        name = f"{float(name):.0f}"
    return re.sub(r"\s|(?<![0-9])0+(?=[0-9])", "", name.casefold())


def _require_parents(data: Dataset, position: int, values: list[str], animals: list[str]) -> None:
    """Refuse a column that holds something else, such as years of birth, which would make sibs of each cohort."""
    name = data.names[position]
    if _PARENT.search(name):
        return
    later = data.names[3:]
    is_other_fact = bool(later) and all(map(_YEAR_OR_SEX.fullmatch, values))
    is_misplaced = is_other_fact or any(map(_JUST_A_PARENT.fullmatch, later))
    if _NO_PARENT.fullmatch(name) or (is_misplaced and set(values).isdisjoint(animals)):
        raise DataError(
            f"Its first three columns are read as the animal and its two parents, but '{name}', with values such as "
            f"'{values[-1]}', does not look like a parent. Move that column further right; or, if it does hold "
            "parents, name it sire or dam."
        )
