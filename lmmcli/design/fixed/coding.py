"""Turn terms into named columns: which factors get contrasts, and what those are."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError
from lmmcli.formula.terms import Effects, Term, Variable, term_label

Scheme = Literal["treatment", "sum", "sas"]


class Shape(NamedTuple):
    """All that coding needs to know of a variable. Row sets with the same shapes share one Coding."""

    size: int  # levels of a factor, or columns of a covariate
    levels: tuple[str, ...] | None
    reference: str | None = None  # as the spec gives it


class Block(NamedTuple):
    """The columns of one term. Its first variable varies fastest, as in R."""

    term: Term
    columns: slice
    omitted: tuple[int | None, ...]  # for each variable, the level that has no column

    @property
    def width(self) -> int:
        return self.columns.stop - self.columns.start

    @property
    def positions(self) -> Array:
        return np.arange(self.columns.start, self.columns.stop)


def reference_level(levels: Sequence[str], given: str | None, scheme: Scheme) -> str:
    if given is not None and given in levels:
        return given
    return levels[0] if scheme == "treatment" else levels[-1]


def coded_levels(size: int, omitted: int | None) -> Array:
    """Return the levels of a factor that have a column."""
    levels = np.arange(size)
    return levels if omitted is None else levels[levels != omitted]


class Coding:
    """A factor gets contrasts in a term when the rest of that term is already in the model, else one column a level.

    That is the rule of Chambers and Hastie (1992), except that `x:z` does not count as holding `x`, which it does not
    span. So the columns span every cell of every term, whatever the reference levels.
    """

    def __init__(self, effects: Effects, shapes: Mapping[Variable, Shape], scheme: Scheme) -> None:
        self.effects = effects
        self.shapes = shapes
        self.scheme = scheme
        self.blocks: list[Block] = []
        self.width = 0
        self._spanning: dict[frozenset[Variable], Block] = {}  # the first block that spans each set of variables
        if effects.intercept:
            self._add(())
        for term in effects.terms:
            self._add(term)

    def _add(self, term: Term) -> None:
        """Append a term's block, deciding which of its factors get contrasts.

        Terms come in order of size, so the only earlier ones that span a margin have at most one factor more.
        """
        omitted: list[int | None] = []
        width = 1
        for variable in term:
            size, levels, _ = self.shapes[variable]
            if levels and frozenset(term) - {variable} in self._spanning:
                omitted.append(levels.index(self.reference(variable)))
                width *= size - 1
            else:
                omitted.append(None)
                width *= size
        block = Block(term, slice(self.width, self.width + width), tuple(omitted))
        self.blocks.append(block)
        self.width += width
        self._spanning.setdefault(frozenset(term), block)
        for factor in filter(self.is_factor, term):
            self._spanning.setdefault(frozenset(term) - {factor}, block)

    def is_factor(self, variable: Variable) -> bool:
        return self.shapes[variable].levels is not None

    def covariates(self, term: Term) -> set[Variable]:
        return {variable for variable in term if not self.is_factor(variable)}

    def containing(self, term: Term) -> list[Block]:
        """Return the terms that have all the factors of this one, at least one more, and the same covariates."""
        variables = frozenset(term)
        return [block for block, others in self._by_covariates[frozenset(self.covariates(term))] if variables < others]

    @cached_property
    def _by_covariates(self) -> dict[frozenset[Variable], list[tuple[Block, frozenset[Variable]]]]:
        """The blocks that have each set of covariates, with the set of all their variables."""
        groups = defaultdict(list)
        for block in self.blocks:
            groups[frozenset(self.covariates(block.term))].append((block, frozenset(block.term)))
        return groups

    def margin(self, term: Term, factor: Variable) -> Block:
        """Return, for a factor that has contrasts in a term, the earlier term that spans the rest."""
        return self._spanning[frozenset(term) - {factor}]

    def block_of(self, name: str) -> Block:
        return next(block for block in self.blocks if name in self.names[block.columns])

    def without(self, term: Term) -> Effects:
        """Return the effects less what the term's test is about.

        In `0 + f`, f also holds the intercept, which stays.
        """
        block = next(block for block in self.blocks if block.term == term)
        holds_intercept = not self.covariates(term) and set(block.omitted) == {None}
        rest = self.effects.without(term)
        return rest._replace(intercept=True) if holds_intercept else rest

    def reference(self, variable: Variable) -> str:
        _, levels, given = self.shapes[variable]
        assert levels
        return reference_level(levels, given, self.scheme)

    def contrast(self, variable: Variable, omitted: int | None, codes: Array) -> Array:
        """Return the variable's columns at these levels, (columns, len(codes))."""
        levels = coded_levels(self.shapes[variable].size, omitted)
        columns = (levels[:, None] == codes).astype(float)
        if self.scheme == "sum" and omitted is not None:
            columns[:, codes == omitted] = -1
        return columns

    @cached_property
    def names(self) -> list[str]:
        return [":".join(parts) or "(Intercept)" for parts in self.parts]

    @cached_property
    def parts(self) -> list[tuple[str, ...]]:
        """The pieces of each column's name, one from each variable of its term."""
        parts: list[tuple[str, ...]] = []
        for block in self.blocks:
            labels = [self._labels(variable, omitted) for variable, omitted in zip(block.term, block.omitted)]
            parts += [tuple(reversed(chosen)) for chosen in product(*reversed(labels))]  # the first varies fastest
        return parts

    def _labels(self, variable: Variable, omitted: int | None) -> list[str]:
        size, levels, _ = self.shapes[variable]
        if levels:
            return [f"{variable.label}[{level}]" for code, level in enumerate(levels) if code != omitted]
        if size == 1:
            return [variable.label]
        return [f"{variable.label}{number}" for number in range(1, size + 1)]

    def columns(self, values: Mapping[Variable, Factor | Array], rows: Array | slice, n: int) -> Array:
        """Return the model matrix on n rows, (width, n)."""
        result = np.empty((self.width, n))
        for block in self.blocks:
            result[block.columns] = self.block_columns(block, values, rows)
        return result

    def block_columns(self, block: Block, values: Mapping[Variable, Factor | Array], rows: Array | slice) -> Array:
        """Return one term's part of the model matrix, which is (1, 1) for the intercept."""
        found = None
        for variable, omitted in zip(block.term, block.omitted):
            value = values[variable]
            part = self.contrast(variable, omitted, value.codes[rows]) if isinstance(value, Factor) else value[:, rows]
            found = part if found is None else (part[:, None] * found).reshape(-1, part.shape[1])
        return np.ones((1, 1)) if found is None else found

    def require_narrow(self, limit: int, what: str) -> None:
        if self.width > limit:
            widest = max(self.blocks, key=lambda block: block.width)
            largest = max(widest.term, key=lambda variable: self.shapes[variable].size)
            raise DataError(
                f"{what} would have {self.width:,} columns; the limit is {limit:,}. {term_label(widest.term)} alone "
                f"has {widest.width:,}, since '{largest.label}' has {self.shapes[largest].size:,} levels. An "
                f"identifier used as a fixed factor is the usual cause: make it a group, (1 | {largest.code}), or "
                "drop high-order interactions.",
                "too_large",
            )


def coding_of(frame: Frame, effects: Effects, scheme: Scheme) -> Coding:
    shapes = []
    for variable in effects.variables():
        value = frame.value(variable)
        if not isinstance(value, Factor):
            shapes.append((variable, Shape(len(value), None)))
        elif value.size > 1:
            shapes.append((variable, Shape(value.size, tuple(value.levels), value.reference)))
        else:
            raise DataError(
                f"The factor '{variable.label}' has only the level '{value.levels[0]}' in the rows used, so there is "
                "nothing to compare. Remove it from the formula, or check `filter`, `by` and missing values.",
                "one_level",
            )
    return _shared_coding(effects, tuple(shapes), scheme)


@lru_cache(maxsize=256)
def _shared_coding(effects: Effects, shapes: tuple[tuple[Variable, Shape], ...], scheme: Scheme) -> Coding:
    return Coding(effects, dict(shapes), scheme)
