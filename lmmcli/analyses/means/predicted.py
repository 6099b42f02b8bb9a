"""Means and predictions that include the predicted effects of some random terms."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.checks.measures import Measures
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.requests import Dropped
from lmmcli.arrays import Array, representatives
from lmmcli.design.fixed.coding import coding_of
from lmmcli.design.fixed.nesting import determines
from lmmcli.design.frame import Frame
from lmmcli.design.hypotheses.grid import Grid
from lmmcli.design.random.effects import RandomEffect, group_cells
from lmmcli.engine.prediction import PredictedEffects, Target
from lmmcli.errors import SpecError
from lmmcli.formula.terms import RandomTerm, Variable
from lmmcli.inference.functions import Rows, moves_along
from lmmcli.inference.tests import Estimates
from lmmcli.models.fitted import Fitted
from lmmcli.models.notices import splits_variance_arbitrarily


class TermRows(NamedTuple):
    """What one random term needs to know of some means or new rows."""

    Z: Array  # (rows, columns), as the user wrote them
    groups: Any  # each row's group, as a tuple of levels; None if each is a new one
    strata: Array  # and of its level of the term's `by`, if it has one


RandomRows = Mapping[RandomTerm, TermRows]


def take(random: RandomRows, rows: Sequence[int]) -> RandomRows:
    return {term: TermRows(*(column[list(rows)] for column in of_term)) for term, of_term in random.items()}


def require_model_errors(outline: Outline, what: str) -> None:
    """Refuse pooling and sandwich errors, since prediction errors come from the model's own G and R."""
    if outline.settings.pool:
        raise SpecError(f"{what} cannot be pooled over imputed copies. Remove that, or `pool`.")
    if outline.settings.standard_errors != "model":
        raise SpecError(f"{what} have no sandwich standard errors. Remove that, or use `standard_errors: model`.")


def terms_of_cells(outline: Outline, chosen: Sequence[Variable]) -> list[RandomTerm]:
    """Return the random terms that these factors' cells include: none, unless one of the factors is only a grouping."""
    groupings = [variable for variable in chosen if variable not in outline.original_design.coding.shapes]
    if not groupings:
        return []
    require_model_errors(outline, f"Means of the random levels of {groupings[0].label}")
    in_spec = _settled(outline, outline.original.formula.random, chosen, groupings)
    kept = _settled(outline, outline.candidate.formula.random, chosen, groupings)
    for grouping in groupings:
        with_grouping = [term for term in in_spec if grouping in term.group]
        if not with_grouping:
            term = next(term for term in outline.original.formula.random if grouping in term.group)
            missing = next(
                variable for variable in term.variables() if variable not in chosen and _divides(term, variable)
            )
            raise SpecError(
                f"The effects of {term.code()} depend on {missing.label} too. Add it to the term or to `by`."
            )
        if not any(grouping in term.group for term in kept):
            raise Dropped(with_grouping[0].code())
    return kept


def _divides(term: RandomTerm, variable: Variable) -> bool:
    return variable in term.group or variable == term.by


def _settled(
    outline: Outline, terms: Sequence[RandomTerm], chosen: Sequence[Variable], groupings: list[Variable]
) -> list[RandomTerm]:
    """Return the terms that have one group in each cell, as (1 | family) has for a variety."""
    fixed = outline.original_design.coding.shapes
    settled = []
    for term in terms:
        dividing = [variable for variable in term.variables() if _divides(term, variable)]
        is_known = all(variable in chosen or _leader(outline.frame, variable, groupings) for variable in dividing)
        if is_known and not all(variable in fixed for variable in term.group):
            settled.append(term)
    return settled


def _leader(frame: Frame, variable: Variable, factors: Sequence[Variable]) -> Variable | None:
    """Return the first of the factors whose level settles the variable's."""
    return next((factor for factor in factors if determines(frame, factor, variable)), None)


def rows_of_cells(outline: Outline, grid: Grid, terms: Sequence[RandomTerm]) -> RandomRows:
    frame = outline.frame

    def labels(variable: Variable) -> Array:
        factor = frame.factor(variable)
        leader = variable if variable in grid.codes else _leader(frame, variable, list(grid.codes))
        assert leader
        rows = representatives(frame.factor(leader).codes, frame.factor(leader).size)
        return np.array(factor.levels, object)[factor.codes[rows[grid.codes[leader]]]]

    random = {}
    for term in terms:
        Z = grid.columns(coding_of(frame, term.effects, outline.settings.coding))
        strata = labels(term.by) if term.by else np.full(grid.n_cells, None)
        random[term] = TermRows(Z, as_cells([labels(variable) for variable in term.group]), strata)
    return random


def as_cells(of_factors: Sequence[Array]) -> Array:
    """Return a tuple of levels for each row, from an array of them for each factor."""
    return np.fromiter(zip(*of_factors), object, len(of_factors[0]))


def targets_of(context: Context, random: RandomRows) -> Iterator[Target]:
    """Yield a target for each fitted effect of these terms. z is NaN for a row whose variance the fit does not have."""
    for position, effect in enumerate(context.fitted.model.effects):
        if effect.term not in random:
            continue
        Z, groups, strata = random[effect.term]
        names = coding_of(context.frame, effect.term.effects, context.settings.coding).names
        is_fitted = np.isin(names, effect.names)
        inside = strata == effect.stratum
        z = effect.basis.T @ (Z[:, is_fitted] * inside[:, None]).T
        z[:, inside & Z[:, ~is_fitted].any(axis=1)] = np.nan
        if effect.term.by:
            z[:, ~np.isin(strata, context.frame.factor(effect.term.by).levels)] = np.nan
        numbers = np.full(len(Z), -1) if groups is None else _group_numbers(context.frame, effect, groups)
        yield Target(position, numbers, z)


def _group_numbers(frame: Frame, effect: RandomEffect, groups: Array) -> Array:
    numbers: dict[object, int] = {cell: number for number, cell in enumerate(group_cells(frame, effect.term.group))}
    if effect.kinship:  # its matrix names them, and may have more
        numbers = {label: number for number, label in enumerate(effect.kinship.relationship.labels)}
        groups = np.array([":".join(cell) for cell in groups.tolist()], object)
    new = [label for label in dict.fromkeys(groups.tolist()) if label not in numbers]
    numbers |= {label: -1 - number for number, label in enumerate(new)}
    return np.array([numbers[label] for label in groups.tolist()], np.intp)


class Predicted:
    """L beta plus the random effects of each row. The error of beta is the tester's, so Kenward-Roger widens it."""

    def __init__(self, context: Context, L: Array, random: RandomRows) -> None:
        self._fitted = context.fitted
        targets = list(targets_of(context, random))
        self.is_new = np.any([target.groups < 0 for target in targets], axis=0)
        self._is_known = np.all([np.isfinite(target.z).all(axis=0) for target in targets], axis=0)
        self._is_known &= not splits_variance_arbitrarily(context.fitted)
        self._is_known &= ~moves_along(Rows(L), context.fitted.mixed.endless[:, : L.shape[1]])
        targets = [target._replace(z=np.nan_to_num(target.z)) for target in targets]
        self._effects = PredictedEffects(context.shared(Measures).projector, targets, len(L))
        self._L = L
        self.error_rows = L - self._effects.h
        self.estimate = np.where(self._is_known, L @ self._fitted.fit.beta + self._effects.estimate, np.nan)

    def estimates(self) -> Estimates:
        rows = self.error_rows
        variances = (rows @ self._fitted.tester.covariance * rows).sum(axis=1) + self._effects.variances
        df = df_of_predictions(self._fitted, self._fitted.tester.estimates(self._L).df)
        return Estimates(self.estimate, np.sqrt(variances), df).only(self._is_known)

    def covariance(self) -> Array:
        """Return the covariance matrix of the prediction errors, (rows, rows)."""
        return self.error_rows @ self._fitted.tester.covariance @ self.error_rows.T + self._effects.covariance()


def df_of_predictions(fitted: Fitted, of_fixed_part: Array) -> Array:
    """Return the df of each prediction's fixed part, or n - p where there is none, as between two varieties."""
    residual = np.inf if fitted.settings.ddf == "asymptotic" else fitted.model.n - fitted.model.p
    return np.where(np.isnan(of_fixed_part), residual, of_fixed_part)
