"""A candidate model with its fit."""

import math

import numpy as np

from lmmcli.arrays import Array, plain
from lmmcli.covariance.linear import Entrywise
from lmmcli.design.random.effects import RandomEffect
from lmmcli.engine import Fit, Model, fit_plan
from lmmcli.engine.gaussian.after.planned import planned_fit
from lmmcli.errors import FitError
from lmmcli.inference.tests import Tester
from lmmcli.inference.units import Units
from lmmcli.lazy import cached_property
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs


class Fitted:
    """`y` is the response less the candidate's offsets. The search starts from the estimates of `near`, if given."""

    def __init__(
        self, designs: Designs, candidate: Candidate, observed: Array, reml: bool, near: "Fitted | None"
    ) -> None:
        self.y = observed - designs.offset(candidate.formula)
        designs = designs.suiting(candidate, self.y)
        self._describe(designs, candidate, near)
        plan = designs.plan(candidate)
        optimizer = self.settings.optimizer
        if near and optimizer != "mivque":  # a good start needs no global search
            optimizer = "newton"
        start = _carried_over(near.fit, plan.model) if near else None
        try:
            fit = fit_plan(plan, self.y, reml, start, optimizer, self.settings.seed)
        except FitError as error:
            if error.code != "perfect_fit" or not plan.model.space.is_held.all():
                raise
            fit = planned_fit(plan, self.y, plan.model.space.start(1.0), reml)
            self.is_layout = True
        self._adopt(fit)

    def _describe(self, designs: Designs, candidate: Candidate, near: "Fitted | None") -> None:
        self.candidate = candidate
        self.original: Candidate = near.original if near else candidate  # before any refit
        self.designs = designs
        self.settings = designs.settings
        self.weight_unit = designs.weight_unit
        self.design = designs.fixed(candidate.formula.fixed)
        self.is_layout = False  # of a planned study: the response is its expected means, and all of theta is held

    def _adopt(self, fit: Fit) -> None:
        self.fit = fit
        self.model = fit.model
        # The engine's X is orthonormal, and the REML criterion is for X in the spec's coding.
        self.minus2loglik = fit.value + 2 * self.design.log_volume if fit.reml else fit.value
        self.n_covariance_parameters = int(np.count_nonzero(~fit.space.is_held)) - fit.n_unidentified
        self.n_parameters = self.model.p + self.n_covariance_parameters

    @cached_property
    def tester(self) -> Tester:
        settings = self.settings
        units = self.units if settings.needs_units else None
        return Tester(self.fit, settings.ddf, settings.information, settings.standard_errors, units)

    @cached_property
    def design_tester(self) -> Tester | None:
        """The tests at the df that the design gives, if a variance of zero may have changed them."""
        return self.tester.by_design()

    @property
    def units(self) -> Units:
        return self.designs.units(self.candidate, self.original)

    @property
    def ddf(self) -> str:
        """The method as it is applied: Kenward and Roger's term in V_rs is left out where it has no definition."""
        ddf = self.settings.ddf
        return "kenward-roger-linear" if ddf == "kenward-roger" and not self.fit.space.has_curvature else ddf

    def sequential(self, L: Array) -> Array:
        """Type I hypotheses of the design, as they are on the rows of this fit."""
        return L

    def criteria(self) -> dict[str, float]:
        """As "Likelihood" in docs/methods.md defines them."""
        value, k, n = self.minus2loglik, self.n_parameters, self.fit.n_rows
        n_contrasts = _if_positive(n - self.model.p) if self.fit.reml else math.nan
        k_sas = self.n_covariance_parameters - np.count_nonzero(self.fit.zero_variances, axis=-1)
        criteria = {
            "minus2loglik": value,
            "aic": value + 2 * k,
            "bic": value + k * np.log(n),
            "aic_sas": value + 2 * k_sas if self.fit.reml else math.nan,
            "bic_nlme": value + k * np.log(n_contrasts),
            "aicc": value + 2 * k * n / _if_positive(n - k - 1),
            "bic_sas": value + k_sas * np.log(self._sas_sample_size(n_contrasts)),
        }
        return {name: plain(criterion) for name, criterion in criteria.items()}

    def _sas_sample_size(self, n_contrasts: Array | float) -> Array | float:
        subjects = self.units.subjects if self.fit.reml else None
        if subjects is None:
            return n_contrasts
        return np.where(np.isnan(n_contrasts), np.nan, self.fit.n_groups(subjects.codes, subjects.size))

    def residual_variance(self) -> float:
        """sigma^2, for a row of weight 1. It is NaN unless that is R's one parameter, and the data determine it."""
        if self.model.residual.n_parameters > 1:
            return math.nan
        selector = 1.0 * ~self.fit.space.in_G
        if self.fit.is_arbitrary(selector[None]).any():
            return math.nan
        variance: float = plain(self.fit.theta @ selector * self.weight_unit)
        return variance


def _if_positive(count: Array | int) -> Array:
    return np.where(count > 0, count, np.nan)


def _carried_over(fit: Fit, model: Model) -> Array:
    """A start for another model: whatever it has in common with the fitted one keeps its value."""
    theta = model.space.start(fit.space.residual_variance(fit.theta))
    for effect, part in zip(model.effects, model.G_parts):
        for old_effect, old_part in zip(fit.model.effects, fit.model.G_parts):
            if old_effect.structure is effect.structure and _has_columns_of(old_effect, effect):
                theta[part.where] = effect.parameters_from(old_effect, fit.theta[old_part.where])
                break
            if isinstance(part.structure, Entrywise) and _has_columns_of(old_effect, effect):
                theta[part.where] = part.structure.read(_translated(old_part.matrix(fit.theta), old_effect, effect))
    if fit.model.residual.options == model.residual.options:
        theta[~model.space.in_G] = fit.theta[~fit.space.in_G]
    return theta


def _has_columns_of(larger: RandomEffect, smaller: RandomEffect) -> bool:
    same_groups = larger.group == smaller.group and larger.stratum == smaller.stratum
    same_relationship = larger.term.relationship == smaller.term.relationship
    return same_groups and same_relationship and set(smaller.names) <= set(larger.names)


def _translated(G: Array, larger: RandomEffect, smaller: RandomEffect) -> Array:
    """The part of the larger effect's G that the smaller one has, in the smaller one's basis."""
    columns = [larger.names.index(name) for name in smaller.names]
    translation = np.linalg.solve(smaller.basis, larger.basis[columns])
    return translation @ G @ translation.T
