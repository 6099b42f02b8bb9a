"""The means of a term's cells, within each combination of `by` and `at`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lmmcli import limits
from lmmcli.analyses.context import Outline
from lmmcli.analyses.requests import At, describe, find_points
from lmmcli.design.grid import Means, Weighting, means
from lmmcli.errors import SpecError, listing, suggestion
from lmmcli.formula.terms import Term, Variable, term_label


class Slice(NamedTuple):
    """The means of a term's cells within one combination of `by` and `at`."""

    term: Term
    by: dict[str, str]
    at: dict[str, float]
    means: Means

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

    def position(self, level: str, *key: str | int) -> int:
        """`key` is where the spec names the level."""
        if level not in self.levels:
            raise SpecError(f"{self.label} has no level '{level}'. {suggestion(level, self.levels, 'levels')}", *key)
        return self.levels.index(level)


def slices(outline: Outline, term: Term, by: Sequence[Variable], at: At, weighting: Weighting) -> list[Slice]:
    if both := [variable.label for variable in term if variable in by]:
        raise SpecError(f"{listing(both)} is both in the term and under `by`. Keep it in one.", "by")
    points = find_points(outline, at)
    for variable in outline.design.coding.shapes:
        if variable.makes_factor and variable.names[0] in points[0]:
            raise SpecError(f"'{variable.names[0]}' follows the levels of {variable.label}. Use `by`, not `at`.", "at")
    cells_in_a_slice = math.prod(outline.frame.factor(variable).size for variable in term)
    result = []
    for point in points:
        whole = means(outline.design, outline.candidate.formula.offsets, [*by, *term], point, weighting)
        n_means = len(whole.cells) * len(points)
        if n_means > limits.TABLE_ROWS:
            raise SpecError(f"This asks for {n_means:,} means, too many to list. Use fewer values under `at`.")
        for start in range(0, len(whole.cells), cells_in_a_slice):
            rows = slice(start, start + cells_in_a_slice)
            by_levels = {variable.label: level for variable, level in zip(by, whole.cells[start])}
            cells = [cell[len(by) :] for cell in whole.cells[rows]]
            part = Means(cells, whole.counts[rows], whole.L[rows], whole.defects[rows], whole.offsets[rows])
            result.append(Slice(term, by_levels, point, part))
    return result
