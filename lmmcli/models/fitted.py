"""A candidate model with its fit."""

import math
from functools import cached_property

import numpy as np

from lmmcli.arrays import Array, plain
from lmmcli.engine import Fit
from lmmcli.engine.fit import MixedFit, as_mixed
from lmmcli.engine.gaussian.fit import GaussianFit, as_gaussian
from lmmcli.inference.joint import JointTester
from lmmcli.inference.tests import AnyTester, Tester
from lmmcli.inference.units import Units
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs


class Fitted:
    def __init__(
        self,
        designs: Designs,
        candidate: Candidate,
        y: Array,
        fit: Fit,
        near: "Fitted | None" = None,
        is_layout: bool = False,
    ) -> None:
        """`y` is the response as the engine took it: if Gaussian, less its offsets. This may be a refit of `near`."""
        self.designs = designs
        self.candidate = candidate
        self.original: Candidate = near.original if near else candidate  # before any refit
        self.y = y
        self.fit = fit
        self.is_layout = is_layout  # of a planned study: the response is its expected means, and all of theta is held
        self.model = fit.model
        self.settings = designs.settings
        self.weight_unit = designs.weight_unit
        self.design = designs.fixed(candidate.formula.fixed)
        # The engine's X is orthonormal, and the REML criterion is for X in the spec's coding.
        self.minus2loglik = fit.value + 2 * self.design.log_volume if fit.reml else fit.value
        n_coefficients = fit.n_coefficients if isinstance(fit, MixedFit) else self.model.p
        self.n_parameters = n_coefficients + fit.n_other_parameters

    @property
    def mixed(self) -> MixedFit:
        """The fit, for code that has declared `Need.VARIANCES`."""
        return as_mixed(self.fit)

    @property
    def gaussian(self) -> GaussianFit:
        """The fit, for code that has declared `Need.NORMAL_ERRORS` and `Need.ONE_RESPONSE`."""
        return as_gaussian(self.fit)

    @property
    def n_covariance_parameters(self) -> int:
        return self.fit.n_covariance_parameters if isinstance(self.fit, MixedFit) else 0

    @property
    def is_separated(self) -> bool:
        """Whether estimates are missing because some effects are endless, and not for want of a variance."""
        fit = self.fit
        if not isinstance(fit, MixedFit) or not len(fit.endless):
            return False
        return not fit.n_unidentified or bool(fit.endless[:, : self.model.p].any())

    @cached_property
    def own_tester(self) -> Tester:
        """The tests of this very fit. They differ from `tester` only where those are pooled."""
        settings = self.settings
        units = self.units if settings.needs_units else None
        return Tester(self.fit, settings.ddf, settings.information, settings.standard_errors, units)

    @property
    def tester(self) -> AnyTester:
        return self.own_tester

    @cached_property
    def design_tester(self) -> AnyTester | None:
        """The tests at the df that the design gives, if a variance of zero may have changed them."""
        return self.tester.by_design()

    @cached_property
    def joint_tester(self) -> AnyTester:
        """The tests of functions of beta and of the other parameters together."""
        return JointTester(self.own_tester, self.mixed)

    @property
    def offset(self) -> Array:
        return np.broadcast_to(self.designs.offset(self.candidate.formula), self.model.n)

    @property
    def shown_coefficients(self) -> slice:
        """Those of the design that tables list. An ordinal model's intercept is part of its thresholds."""
        return slice(1 if self.candidate.distribution.response == "categories" else 0, None)

    @property
    def units(self) -> Units:
        return self.designs.units(self.candidate, self.original)

    @property
    def ddf(self) -> str:
        """The method as it is applied: Kenward and Roger's term in V_rs is left out where it has no definition."""
        ddf = self.settings.ddf
        return "kenward-roger-linear" if ddf == "kenward-roger" and not self.model.space.has_curvature else ddf

    def sequential(self, L: Array) -> Array:
        """Type I hypotheses of the design, as they are on the rows of this fit."""
        return L

    def criteria(self) -> dict[str, float]:
        """Return -2l and the information criteria, as "Likelihood" in docs/methods.md defines them."""
        value, k, n = self.minus2loglik, self.n_parameters, self.fit.n_rows
        n_contrasts = _if_positive(n - self.model.p) if self.fit.reml else math.nan
        n_zeros = np.count_nonzero(self.mixed.zero_variances, axis=-1) if self.fit.reml else 0
        k_sas = self.fit.n_other_parameters - n_zeros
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
        return np.where(np.isnan(n_contrasts), np.nan, self.mixed.n_groups(subjects.codes, subjects.size))

    def residual_variance(self) -> float:
        """sigma^2, for a row of weight 1. It is NaN unless that is R's one parameter, and the data determine it."""
        fit = self.fit
        if not isinstance(fit, MixedFit) or self.model.residual.n_parameters != 1:
            return math.nan
        selector = 1.0 * ~fit.space.in_G
        if fit.is_arbitrary(selector[None]).any():
            return math.nan
        variance: float = plain(fit.theta @ selector * self.weight_unit)
        return variance


def _if_positive(count: Array | int) -> Array:
    return np.where(count > 0, count, np.nan)
