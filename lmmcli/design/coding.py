"""Turn terms into named columns: which factors get contrasts, and what those are."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError
from lmmcli.formula.terms import Effects, Term, Variable, term_label
from lmmcli.lazy import cached_property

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


def reference_level(levels: Sequence[str], given: str | None, scheme: Scheme) -> str:
    return given if given is not None and given in levels else levels[0 if scheme == "treatment" else -1]


class Coding:
    """A factor gets contrasts in a term when the rest of that term is already in the model, else one column a level."""

    def __init__(self, effects: Effects, shapes: Mapping[Variable, Shape], scheme: Scheme) -> None:
        self.effects, self.shapes, self.scheme = effects, shapes, scheme
        self.blocks: list[Block] = []
        self.width = 0
        for term in [()] * effects.intercept + list(effects.terms):
            omitted = tuple(self._omitted(v) if self.is_factor(v) and self.margin(term, v) else None for v in term)
            width = math.prod(shapes[v].size - (level is not None) for v, level in zip(term, omitted))
            self.blocks.append(Block(term, slice(self.width, self.width + width), omitted))
            self.width += width

    def is_factor(self, variable: Variable) -> bool:
        return self.shapes[variable].levels is not None

    def covariates(self, term: Term) -> set[Variable]:
        return {variable for variable in term if not self.is_factor(variable)}

    def contains(self, outer: Term, inner: Term) -> bool:
        """Whether `outer` has all the factors of `inner`, at least one more, and the same covariates."""
        return set(inner) < set(outer) and self.covariates(inner) == self.covariates(outer)

    def margin(self, term: Term, variable: Variable) -> Block | None:
        """An earlier term that spans this one without the variable."""
        rest = tuple(other for other in term if other != variable)
        spanning = (b for b in self.blocks if b.term != term and (b.term == rest or self.contains(b.term, rest)))
        return next(spanning, None)

    def block_of(self, name: str) -> Block:
        return next(block for block in self.blocks if name in self.names[block.columns])

    def without(self, term: Term) -> Effects:
        """The effects less what the term's test is about. In `0 + f`, f also holds the intercept, which stays."""
        block, rest = next(block for block in self.blocks if block.term == term), self.effects.without(term)
        return rest._replace(intercept=True) if not self.covariates(term) and set(block.omitted) == {None} else rest

    def reference(self, variable: Variable) -> str:
        _, levels, given = self.shapes[variable]
        assert levels
        return reference_level(levels, given, self.scheme)

    def _omitted(self, variable: Variable) -> int:
        return (self.shapes[variable].levels or ()).index(self.reference(variable))

    def contrast(self, variable: Variable, omitted: int | None, codes: Array) -> Array:
        """The variable's columns at these levels, (columns, len(codes))."""
        own = np.arange(self.shapes[variable].size - (omitted is not None))
        if omitted is not None:
            own[omitted:] += 1
        columns = (own[:, None] == codes).astype(float)
        return columns - (codes == omitted) if self.scheme == "sum" and omitted is not None else columns

    @cached_property
    def names(self) -> list[str]:
        return [":".join(parts) or "(Intercept)" for parts in self.parts]

    @cached_property
    def parts(self) -> list[tuple[str, ...]]:
        """For each column, what each variable of its term gives to its name."""
        names: list[tuple[str, ...]] = []
        for term, _, omitted in self.blocks:
            parts = []
            for variable, skip in zip(term, omitted):
                size, levels, _ = self.shapes[variable]
                plain = [variable.label] if size == 1 else [f"{variable.label}{j + 1}" for j in range(size)]
                parts.append([f"{variable.label}[{x}]" for i, x in enumerate(levels) if i != skip] if levels else plain)
            names += [chosen[::-1] for chosen in product(*reversed(parts))]
        return names

    def columns(self, values: Mapping[Variable, Factor | Array], rows: Array | slice, n: int) -> Array:
        """The model matrix on n rows, (width, n)."""
        result = np.empty((self.width, n))
        for block in self.blocks:
            result[block.columns] = self.block_columns(block, values, rows)
        return result

    def block_columns(self, block: Block, values: Mapping[Variable, Factor | Array], rows: Array | slice) -> Array:
        """One term's part of the model matrix; (1, 1) for the intercept."""
        found = None
        for variable, skip in zip(block.term, block.omitted):
            value = values[variable]
            part = self.contrast(variable, skip, value.codes[rows]) if isinstance(value, Factor) else value[:, rows]
            found = part if found is None else (part[:, None] * found).reshape(-1, part.shape[1])
        return np.ones((1, 1)) if found is None else found

    def require_narrow(self, limit: int, what: str) -> None:
        if self.width > limit:
            term, where, _ = max(self.blocks, key=lambda block: block.columns.stop - block.columns.start)
            largest = max(term, key=lambda variable: self.shapes[variable].size)
            raise DataError(
                f"{what} would have {self.width:,} columns; the limit is {limit:,}. {term_label(term)} alone has "
                f"{where.stop - where.start:,}, since '{largest.label}' has {self.shapes[largest].size:,} levels. An "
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
