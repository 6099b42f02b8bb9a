"""The kind of model whose response has a family other than the normal."""

import math
from typing import Any, NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.engine.laplace.after import LaplaceProjector, LaplaceSampler
from lmmcli.engine.laplace.cohort import LaplaceCohortFit, can_fit_together, fit_laplace_cohort
from lmmcli.engine.laplace.fit import LaplaceFit
from lmmcli.engine.laplace.fitting import Estimate, fit_laplace
from lmmcli.engine.laplace.observations import Observations
from lmmcli.engine.laplace.plan import LaplacePlan
from lmmcli.engine.model import Model
from lmmcli.engine.search.profile import Measure, measure_limits
from lmmcli.errors import DataError, FitError, listing, plural
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs
from lmmcli.models.fitted import Fitted
from lmmcli.models.kinds import Cohort, MixedKind, Sampler
from lmmcli.models.needs import Need
from lmmcli.models.outcomes import require_in_range, require_trials
from lmmcli.models.starts import carried_over

_SECONDS_PER_FIT = 0.02
_SECONDS_PER_ROW_AND_PARAMETER = 2e-6


def laplace_plan(designs: Designs, candidate: Candidate) -> LaplacePlan:
    """Return the candidate's plan. Models with the same random terms share most of it."""
    model = designs.kept_model(candidate)
    shared = designs.once((LaplacePlan, candidate.formula.random), lambda: LaplacePlan(model))
    plan = shared if shared.model is model else shared.with_fixed_part_of(model)
    _require_quadrature(plan, candidate.distribution.quadrature)
    return plan


def _require_quadrature(plan: LaplacePlan, points: int) -> None:
    if points == 1 or not plan.model.effects:
        return
    cure = "Remove `quadrature`, for Laplace's approximation"
    if plan.crossed or not plan.blocks:
        terms = listing(dict.fromkeys(effect.describe() for effect in plan.model.effects))
        raise DataError(f"`quadrature` needs one grouping with independent levels, and the model has {terms}. {cure}.")
    k = len(plan.blocks.z)
    if k > limits.QUADRATURE_COLUMNS:
        raise DataError(
            f"`quadrature` takes up to {limits.QUADRATURE_COLUMNS} random columns, and the model has {k}. {cure}, or "
            "use fewer slopes."
        )
    if points**k > limits.QUADRATURE_NODES:
        most = int(limits.QUADRATURE_NODES ** (1 / k) + 1e-9)
        raise DataError(
            f"`quadrature: {points}` in {k} dimensions makes {points**k:,} points; the limit is "
            f"{limits.QUADRATURE_NODES:,}. Use {most} or fewer.",
            "too_large",
        )


def side_columns(design: FixedDesign, Q: Array) -> Array:
    """Return the engine's columns for a side, which are of unit size, from the (columns, rows) orthonormal ones."""
    return Q * math.sqrt(design.n)


def observations(designs: Designs, candidate: Candidate, observed: Array) -> Observations:
    distribution = candidate.distribution
    of_sides = {side: designs.fixed(effects) for side, effects in distribution.formulas}
    columns = {side: side_columns(design, design(slice(None))) for side, design in of_sides.items()}
    offset = designs.offset(candidate.formula)
    return Observations(distribution.built(), observed, designs.outcomes.trials, designs.frame.weights, offset, columns)


def fit_together(designs: Designs, candidate: Candidate, observed: Array, reml: bool) -> LaplaceCohortFit | None:
    """Return the fit of those (members, n) responses that are plain cases, if the model suits a cohort."""
    plan, data = laplace_plan(designs, candidate), observations(designs, candidate, observed)
    if not can_fit_together(plan, data) or plan.model.n <= plan.model.p:
        return None
    return fit_laplace_cohort(plan, data, reml, candidate.distribution.quadrature)


def _estimate_of(fit: LaplaceFit, theta: Array, keeps_family: bool = True) -> Estimate:
    if not keeps_family or len(fit.endless):
        return Estimate(theta)
    return Estimate(theta, fit.phi, fit.point.mode.eta, fit.fixed_part())


class _Refitter(NamedTuple):
    plan: LaplacePlan
    data: Observations
    reml: bool
    points: int
    near: Estimate

    @property
    def suits_cohorts(self) -> bool:
        return can_fit_together(self.plan, self.data)

    def alone(self, y: Array) -> LaplaceFit:
        is_degenerate = y.min() == y.max() and np.ptp(self.data.trials) == 0
        if self.data.family.response == "categories":
            is_degenerate = len(np.unique(y)) <= self.data.y.max()
        if is_degenerate:
            raise FitError("The response lacks values that the model needs.")
        return fit_laplace(self.plan, self.data._replace(y=y), self.reml, self.points, self.near)

    def together(self, responses: Array) -> Cohort | None:
        return fit_laplace_cohort(self.plan, self.data._replace(y=responses), self.reml, self.points, self.near)


class _Generalised(MixedKind):
    provides = Need.VARIANCES
    defaults = {"method": "ml", "ddf": "asymptotic"}

    def fit(self, designs: Designs, candidate: Candidate, observed: Array, reml: bool, near: Fitted | None) -> Fitted:
        plan = laplace_plan(designs, candidate)
        distribution = candidate.distribution
        if near and near.candidate.distribution != distribution:
            require_in_range(designs.frame, distribution, observed, designs.outcomes.label)
            require_trials(distribution, designs.outcomes)
        data = observations(designs, candidate, observed)
        if data.family.sides and data.family.response != "categories" and plan.model.n <= plan.model.p:
            raise DataError(
                f"The model's {plural(plan.model.p, 'fixed effect')} use up all {plural(plan.model.n, 'row')}, and "
                "none is left for the family's own parameters. Drop a term, or use more rows.",
                "too_few_rows",
            )
        start = None
        if near and isinstance(near.fit, LaplaceFit) and near.candidate.distribution.link == distribution.link:
            theta = carried_over(near.fit, plan.model)
            start = _estimate_of(near.fit, theta, near.candidate.distribution == distribution)
        fit = fit_laplace(plan, data, reml, distribution.quadrature, start)
        return Fitted(designs, candidate, observed, fit, near)

    def dense_width(self, designs: Designs, candidate: Candidate) -> float:
        crossed = laplace_plan(designs, candidate).crossed
        return crossed.q if crossed and not crossed.layout else 0

    def refitter(
        self, fit: LaplaceFit, model: Model | None = None, reml: bool | None = None, shift: Any = 0.0
    ) -> _Refitter:
        """Its responses keep their offsets, so no shift is needed."""
        plan = fit.plan.with_fixed_part_of(model) if model else fit.plan
        return _Refitter(plan, fit.data, fit.reml if reml is None else reml, fit.points, _estimate_of(fit, fit.theta))

    def sampler(self, fit: LaplaceFit, beta: Array) -> Sampler:
        return LaplaceSampler(fit, beta)

    def projector(self, fit: LaplaceFit) -> LaplaceProjector:
        return LaplaceProjector(fit)

    def limits_in_theta(self, fit: LaplaceFit, measure: Measure, z: float, largest_step: float) -> tuple[float, float]:
        space = fit.point.space

        def of_all(parameters: Array) -> tuple[float, Array]:
            value, slope = measure(parameters[space.theta])
            return value, np.pad(slope, (0, space.size - len(slope)))

        return measure_limits(fit.point, fit.rough_covariance, of_all, z, largest_step)

    def limits_in_beta(self, fit: LaplaceFit, l: Array, z: float) -> tuple[float, float]:
        slope = fit.among_all(l)
        return measure_limits(fit.point, fit.rough_covariance, lambda parameters: (float(slope @ parameters), slope), z)

    def seconds(self, fit: LaplaceFit) -> float:
        return _SECONDS_PER_FIT + _SECONDS_PER_ROW_AND_PARAMETER * fit.model.n * fit.point.space.size * fit.points


KIND = _Generalised()
