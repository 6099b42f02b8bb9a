"""Degrees of freedom that are counted from the layout of the study, one number for each fixed term."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from lmmcli.arrays import Array, pieces, representatives
from lmmcli.dataset.levels import Factor
from lmmcli.design.fixed.coding import coding_of
from lmmcli.design.frame import Frame
from lmmcli.design.random.effects import RandomEffect, random_effects
from lmmcli.design.residual.matrix import plain_residual
from lmmcli.engine import Model
from lmmcli.engine.gaussian.after.least_squares import least_squares
from lmmcli.errors import DataError
from lmmcli.formula.terms import Effects, RandomTerm, Term, Variable
from lmmcli.inference.estimator import Estimator
from lmmcli.inference.functions import Functions, Rows
from lmmcli.inference.methods import Covariance, Denominator, DfMethod
from lmmcli.inference.units import Grouping, Units
from lmmcli.linalg import independent_columns

_INVOLVED = 1e-8  # of a function's largest weight on columns of unit length; less is rounding error
_CONSTANT = 1e-12  # of a covariate's range: it may differ by this much within a group, from rounding


class ByTerm(DfMethod):
    """A function takes the df of the term that it belongs to, or else the smallest of those that it involves."""

    by_term = True

    def __init__(self, estimator: Estimator, covariance: Covariance) -> None:
        super().__init__(estimator, covariance)
        self._design = estimator.units.design
        self._df = {frozenset(term): df if df > 0 else np.nan for term, df in self.counted(estimator.units).items()}
        self._given: Array | None = None

    @classmethod
    def counted(cls, units: Units) -> dict[Term, int]:
        if cls not in units.term_df:
            units.term_df[cls] = cls.count(units)
        return units.term_df[cls]

    @staticmethod
    @abstractmethod
    def count(units: Units) -> dict[Term, int]:
        """Return the df of each of the design's standard terms, with () for the intercept."""

    def of_terms(self, terms: Sequence[Term]) -> Self:
        if not all(frozenset(term) in self._df for term in terms):
            return self
        chosen = copy(self)
        chosen._given = np.array([self._df[frozenset(term)] for term in terms], float)
        return chosen

    def for_t(self, functions: Functions) -> Array:
        if self._given is not None:
            return np.broadcast_to(self._given, len(functions))
        if not len(functions):
            return np.empty(0)
        design = self._design
        columns = design.T @ design.alias / np.where(design.lengths > 0, design.lengths, 1)
        weights = []  # for each term, each function's largest weight on its columns
        for block in design.standard.blocks:
            of_term = columns[:, block.columns]
            parts = [
                np.abs(functions.times(of_term[:, some])).max(axis=1) for some in pieces(block.width, len(functions))
            ]
            weights.append(np.max(parts, axis=0))
        involved = np.array(weights) > _INVOLVED * np.max(weights, axis=0)
        df = np.array([self._df[frozenset(block.term)] for block in design.standard.blocks], float)
        return np.where(involved, df[:, None], np.inf).min(axis=0)

    def for_f(self, rows: Rows) -> Denominator:
        return Denominator(float(self.for_t(rows).min()))


class BetweenWithin(ByTerm):
    """The residual df, split between and within subjects. With nested groupings there is a stratum for each."""

    @staticmethod
    def count(units: Units) -> dict[Term, int]:
        design = units.design
        df: dict[Term, int] = {}
        taken = 0  # by the outer strata
        for groups in _nested_groupings(units):
            constant = {variable for variable in design.values if _is_constant(design.frame, variable, groups)}
            blocks = [block for block in design.standard.blocks if constant.issuperset(block.term)]
            columns = [design.alias[:, block.columns] * design.lengths[design.kept, None] for block in blocks]
            rank = len(independent_columns(np.hstack(columns))) if columns else 0
            for block in blocks:
                df.setdefault(block.term, groups.size - rank - taken)
            taken = groups.size - rank
        for block in design.standard.blocks:
            df.setdefault(block.term, design.n - design.p - taken)
        return df


def _nested_groupings(units: Units) -> list[Grouping]:
    for outer, inner in pairwise(units.groupings):
        if not inner.lies_within(outer):
            raise DataError(
                f"Between-within df need subjects, or groups that are nested in each other, but '{outer.label}' and "
                f"'{inner.label}' are crossed. Use `ddf: satterthwaite` or `ddf: containment`."
            )
    return units.groupings


def _is_constant(frame: Frame, variable: Variable, groups: Grouping) -> bool:
    """Return whether it has one value in each group."""
    value = frame.value(variable)
    values = value.codes[None] if isinstance(value, Factor) else value
    of_group = values[:, representatives(groups.codes, groups.size)[groups.codes]]
    return bool((np.abs(values - of_group) <= _CONSTANT * np.ptp(values, axis=1, keepdims=True)).all())


class _RandomPart(NamedTuple):
    """One term left of a bar, with its groups: what SAS calls a random effect."""

    term: Term
    groups: Grouping
    columns: list[RandomEffect]  # of one column each

    @property
    def width(self) -> int:
        return self.groups.size * len(self.columns)

    def contains(self, term: Term, frame: Frame) -> bool:
        """Return whether this random part contains the fixed term.

        It does if it has the same covariates, and each factor is either its own or constant within its groups.
        """
        for variable in set(term) ^ set(self.term):
            if not isinstance(frame.value(variable), Factor):
                return False
        return all(variable in self.term or _is_constant(frame, variable, self.groups) for variable in term)


class Containment(ByTerm):
    """SAS's default: the least that a random term which contains the fixed term adds to the rank of [X Z]."""

    @staticmethod
    def count(units: Units) -> dict[Term, int]:
        parts, ranks = _ranks(units, _random_parts(units))
        contained = _contained(units, parts, ranks)
        return {
            block.term: contained.get(block.term, units.design.n - ranks[-1]) for block in units.design.standard.blocks
        }

    @staticmethod
    def among_groups(units: Units, widest: int) -> dict[Term, int]:
        """Return the df of the terms that a random term with at most so many columns contains."""
        return _contained(units, *_ranks(units, (part for part in _random_parts(units) if part.width <= widest)))


def _ranks(units: Units, given: Iterable[_RandomPart]) -> tuple[list[_RandomPart], list[int]]:
    """Return the parts from the narrowest to the widest, and the rank of [X Z] before them and after each."""
    design = units.design
    model = Model(design, design.p, [], plain_residual(design.n), None)
    parts = sorted(given, key=lambda part: part.width)  # so the order in the formula is immaterial
    columns: list[RandomEffect] = []
    ranks = [design.p]
    for part in parts:
        columns += part.columns
        ranks.append(least_squares(model, columns, np.zeros(design.n))[1])
    return parts, ranks


def _contained(units: Units, parts: list[_RandomPart], ranks: list[int]) -> dict[Term, int]:
    design = units.design
    contributions = np.diff(ranks).tolist()
    df = {}
    for block in design.standard.blocks:
        if containing := [
            added for part, added in zip(parts, contributions) if part.contains(block.term, design.frame)
        ]:
            df[block.term] = min(containing)
    return df


def _random_parts(units: Units) -> Iterator[_RandomPart]:
    frame = units.design.frame
    for term in dict.fromkeys(effect.term for effect in units.model.effects):
        (intercepts,) = random_effects(frame, RandomTerm(Effects(True, ()), term.group), "treatment")
        groups = Grouping.of(frame, term.group)
        coding = coding_of(frame, term.effects, "treatment")
        values = {variable: frame.value(variable) for variable in coding.shapes}
        Z = coding.columns(values, slice(None), frame.n)
        for block in coding.blocks:
            used = [j for j in block.positions if Z[j].any()]
            columns = [intercepts.single_column(coding.names[j], Z[j] / np.abs(Z[j]).max()) for j in used]
            yield _RandomPart(block.term, groups, columns)
