"""The Gaussian kind of model."""

from typing import Any, NamedTuple

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.after.planned import planned_fit
from lmmcli.engine.gaussian.fit import GaussianFit
from lmmcli.engine.gaussian.fitting import coefficient_limits, fit_plan
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.model import Model
from lmmcli.engine.search.profile import Measure, measure_limits
from lmmcli.errors import FitError
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import Cohort, MixedKind, Sampler
from lmmcli.models.needs import Need
from lmmcli.models.starts import carried_over

_SECONDS_PER_FIT = 0.002
_SECONDS_PER_ROW_AND_PARAMETER = 1e-7
_SECONDS_PER_CUBED_COLUMN = 3e-10


class _Refitter(NamedTuple):
    plan: Plan
    reml: bool
    start: Array
    shift: Array | float

    @property
    def suits_cohorts(self) -> bool:
        from lmmcli.engine.gaussian.cohort.plan import suits_cohorts

        return suits_cohorts(self.plan.model) and not any(len(flat) for flat in self.plan.unidentified.values())

    def alone(self, y: Array) -> GaussianFit:
        return fit_plan(self.plan, y + self.shift, self.reml, self.start)

    def together(self, responses: Array) -> Cohort | None:
        from lmmcli.engine.gaussian.cohort.fit import fit_cohort

        return fit_cohort(self.plan.model, responses + self.shift, self.reml, self.start)


class _Gaussian(MixedKind):
    provides = Need.VARIANCES | Need.NORMAL_ERRORS

    def fit(self, designs: Designs, candidate: Candidate, observed: Array, reml: bool, near: Fitted | None) -> Fitted:
        y = observed - designs.offset(candidate.formula)
        designs = designs.suiting(candidate, y)
        plan = designs.plan(candidate)
        optimizer = designs.settings.optimizer
        if near and optimizer != "mivque":  # a good start needs no global search
            optimizer = "newton"
        start = carried_over(near.mixed, plan.model) if near and near.candidate.distribution.is_gaussian else None
        try:
            fit = fit_plan(plan, y, reml, start, optimizer, designs.settings.seed)
        except FitError as error:
            if error.code != "perfect_fit" or not plan.model.space.is_held.all():
                raise
            fit = planned_fit(plan, y, plan.model.space.start(1.0), reml)
            return Fitted(designs, candidate, y, fit, near, is_layout=True)
        return Fitted(designs, candidate, y, fit, near)

    def dense_width(self, designs: Designs, candidate: Candidate) -> float:
        return designs.plan(candidate).dense_width

    def refitter(
        self, fit: GaussianFit, model: Model | None = None, reml: bool | None = None, shift: Any = 0.0
    ) -> _Refitter:
        return _Refitter(Plan(model) if model else fit.plan, fit.reml if reml is None else reml, fit.theta, shift)

    def sampler(self, fit: GaussianFit, beta: Array) -> Sampler:
        from lmmcli.engine.gaussian.after.simulate import GaussianSampler

        return GaussianSampler(fit.model, beta, fit.theta)

    def projector(self, fit: GaussianFit) -> Any:
        from lmmcli.engine.gaussian.after.rows import Projector

        return Projector(fit)

    def limits_in_theta(self, fit: GaussianFit, measure: Measure, z: float, largest_step: float) -> tuple[float, float]:
        return measure_limits(fit.point, fit.expected_covariance, measure, z, largest_step)

    def limits_in_beta(self, fit: GaussianFit, l: Array, z: float) -> tuple[float, float]:
        return coefficient_limits(fit, l, z)

    def seconds(self, fit: GaussianFit) -> float:
        for_rows = _SECONDS_PER_ROW_AND_PARAMETER * fit.model.n * (2 + fit.model.size)
        return _SECONDS_PER_FIT + for_rows + _SECONDS_PER_CUBED_COLUMN * fit.plan.dense_width**3


KIND = _Gaussian()
