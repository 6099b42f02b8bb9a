"""The means of a term's cells, within each combination of `by` and `at`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Outline
from lmmcli.analyses.requests import At, describe, find_points
from lmmcli.design.grid import Grid, Means, Weighting
from lmmcli.errors import SpecError, listing, suggestion
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Term, Variable, term_label


class Slice(NamedTuple):
    """The means of a term's cells within one combination of `by` and `at`."""

    term: Term
    by: dict[str, str]
    at: dict[str, float]
    means: Means
    lacks_level: bool = False  # its last cells stand for levels that these rows lack

    @property
    def label(self) -> str:
        return term_label(self.term) if self.term else "1"

    @property
    def levels(self) -> list[str]:
        return [":".join(cell) for cell in self.means.cells]

    def keys(self) -> dict[str, str | None]:
        return {"term": self.label, "by": describe(self.by), "at": describe(self.at)}

    def title(self, table: str) -> str:
        return " ".join([f"{table}:", *(value for value in self.keys().values() if value)])


def with_levels(outline: Outline, part: Slice, levels: Iterable[str]) -> Slice:
    """The slice with a cell for each of these levels. One that only other rows of the file have is not estimable."""
    present = part.levels
    for level in dict.fromkeys(levels):
        if level in present:
            continue
        if not _is_in_file(outline, part.term, level):
            raise SpecError(f"{part.label} has no level '{level}'. {suggestion(level, present, 'levels')}")
        part = part._replace(means=_with_absent_cell(part.means, level), lacks_level=True)
    return part


def _is_in_file(outline: Outline, term: Term, cell: str) -> bool:
    """Whether it is a level of each factor, joined by colons. A level may hold colons itself."""
    if not term:
        return False
    first, *others = term
    if is_condition(first.node):
        levels = list(outline.frame.factor(first).levels)
    else:
        levels = list(outline.frame.variables.level_counts(first.names[0]))
    if not others:
        return cell in levels
    rests = [cell.removeprefix(f"{level}:") for level in levels if cell.startswith(f"{level}:")]
    return any(_is_in_file(outline, tuple(others), rest) for rest in rests)


def _with_absent_cell(known: Means, level: str) -> Means:
    """The new cell has a defect of its own, so nothing that involves it is estimable."""
    defects = np.pad(known.defects, ((0, 1), (0, 1)))
    defects[-1, -1] = 1
    L = np.pad(known.L, ((0, 1), (0, 0)))
    return Means([*known.cells, (level,)], np.append(known.counts, 0), L, defects, np.append(known.offsets, 0))


def slices(outline: Outline, term: Term, by: Sequence[Variable], at: At, weighting: Weighting) -> list[Slice]:
    if both := [variable.label for variable in term if variable in by]:
        raise SpecError(f"{listing(both)} is both in the term and under `by`. Keep it in one.", "by")
    points = find_points(outline, at)
    for variable in outline.design.coding.shapes:
        if variable.makes_factor and variable.names[0] in points[0]:
            raise SpecError(f"'{variable.names[0]}' follows the levels of {variable.label}. Use `by`, not `at`.", "at")
    result = []
    for point in points:
        whole = Grid(outline.design, outline.candidate.formula.offsets, [*by, *term], point, weighting).means()
        n_means = len(whole.cells) * len(points)
        if n_means > limits.TABLE_ROWS:
            raise SpecError(f"This asks for {n_means:,} means, too many to list. Use fewer values under `at`.")
        rows_of_slice: dict[tuple[str, ...], list[int]] = {}
        for row, cell in enumerate(whole.cells):
            rows_of_slice.setdefault(cell[: len(by)], []).append(row)
        for levels, rows in rows_of_slice.items():
            part = whole.take(rows)
            part = part._replace(cells=[cell[len(by) :] for cell in part.cells])
            result.append(Slice(term, {variable.label: level for variable, level in zip(by, levels)}, point, part))
    return result
