"""Candidate models on one set of rows: their designs and plans, built once, and their fits."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from msgspec import Meta

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.design.coding import Scheme
from lmmcli.design.fixed import FixedDesign
from lmmcli.design.frame import Frame
from lmmcli.design.random import RandomEffect, random_effects
from lmmcli.design.residual import PatternOptions, residual_design
from lmmcli.engine.fit import Fit
from lmmcli.engine.model import Model
from lmmcli.engine.plan.plan import Plan
from lmmcli.engine.search.optimize import Optimizer, fit_plan
from lmmcli.errors import DataError, plural
from lmmcli.formula.terms import Effects, Formula
from lmmcli.inference.tests import Ddf, Information, Tester
from lmmcli.lazy import cached_property
from lmmcli.options import Options, Probability

T = TypeVar("T")


class Settings(Options, frozen=True, kw_only=True):
    """The spec's keys that say how every model is fitted and tested."""

    method: Literal["reml", "ml"] = "reml"
    ddf: Ddf = "satterthwaite"
    information: Information = "auto"
    coding: Scheme = "treatment"
    confidence: Probability = 0.95
    optimizer: Optimizer = "newton"
    seed: Annotated[int, Meta(ge=0, lt=2**32)] = 1


class Candidate(NamedTuple):
    formula: Formula
    residual: PatternOptions

    def with_fixed(self, fixed: Effects) -> "Candidate":
        return self._replace(formula=self.formula._replace(fixed=fixed))


class Designs:
    """Responses with the same rows, and refits of one response, share what they can through this cache."""

    def __init__(self, frame: Frame, settings: Settings) -> None:
        self.frame, self.settings = frame, settings
        self._built: dict[object, Any] = {}
        self._capacity = max(6, min(300, 3_000_000 // frame.n))
        self.weight_unit = 1.0 if frame.weights is None else float(frame.weights.mean())

    def _once(self, key: object, build: Callable[[], T]) -> T:
        value: T = self._built.pop(key) if key in self._built else build()
        self._built[key] = value
        if len(self._built) > self._capacity:
            del self._built[next(iter(self._built))]
        return value

    def fixed(self, effects: Effects) -> FixedDesign:
        return self._once(effects, lambda: FixedDesign(self.frame, effects, self.settings.coding))

    def plan(self, candidate: Candidate) -> Plan:
        return self._once(candidate, lambda: Plan(self.model(candidate)))

    def model(self, candidate: Candidate) -> Model:
        frame, (formula, pattern) = self.frame, candidate
        design, effects = self.fixed(formula.fixed), list[RandomEffect]()
        for term in formula.random:
            effects += self._once(term, partial(random_effects, frame, term, self.settings.coding))
        root = None if frame.weights is None else np.sqrt(frame.weights / self.weight_unit)
        model = Model(design, design.p, effects, self._once(pattern, lambda: residual_design(frame, pattern)), root)
        _require_enough_data(model)
        return model

    def offset(self, formula: Formula) -> Array | float:
        return sum((self.frame.evaluate(variable.node) for variable in formula.offsets), 0.0)


def _require_enough_data(model: Model) -> None:
    if model.n <= model.p:
        raise DataError(
            f"The model has more parameters than the rows can support: its {plural(model.p, 'fixed effect')} use up "
            f"all {plural(model.n, 'row')}, and none is left to estimate the error. Drop the highest interaction, or "
            "any identifier that is used as a fixed factor.",
            "too_few_rows",
        )
    if model.size > limits.COVARIANCE_PARAMETERS:
        raise DataError(
            f"The model has {model.size:,} covariance parameters; the limit is {limits.COVARIANCE_PARAMETERS:,}. "
            "Use || in place of |, or fewer random slopes.",
            "too_large",
        )
    for effect in model.effects:
        plain = model.root is None and model.residual.subject is None
        if effect.size == model.n and plain and effect.term.effects.intercept:
            raise DataError(
                f"Cannot estimate {effect.describe()}: each of the {model.n:,} levels of '{effect.group}' "
                "has only one row, so its variance cannot be separated from the residual variance. Group by a column "
                "whose values repeat, or remove the term.",
                "not_identifiable",
            )


class Fitted:
    """A candidate with its fit. `y` is the response less the candidate's offsets."""

    def __init__(
        self, designs: Designs, candidate: Candidate, observed: Array, reml: bool, near: "Fitted | None"
    ) -> None:
        self.candidate, self.settings, self.weight_unit = candidate, designs.settings, designs.weight_unit
        self.design, plan = designs.fixed(candidate.formula.fixed), designs.plan(candidate)
        self.y = observed - designs.offset(candidate.formula)
        optimizer = "newton" if near and self.settings.optimizer != "mivque" else self.settings.optimizer
        start = _carry_over(near.fit, plan.model) if near else None
        self.fit: Fit = fit_plan(plan, self.y, reml, start, optimizer, self.settings.seed)
        self.model = self.fit.model
        self.minus2loglik = self.fit.value + 2 * self.design.log_volume * reml
        self.n_covariance_parameters = self.model.size - self.fit.n_unidentified
        self.n_parameters = self.model.p + self.n_covariance_parameters

    @cached_property
    def tester(self) -> Tester:
        return Tester(self.fit, self.settings.ddf, self.settings.information)

    def criteria(self) -> dict[str, float]:
        value, k, n = self.minus2loglik, self.n_parameters, self.model.n
        return {
            "minus2loglik": value,
            "aic": value + 2 * k,
            "bic": value + k * float(np.log(n)),
            "aic_sas": value + 2 * self.n_covariance_parameters if self.fit.reml else np.nan,
            "bic_nlme": value + k * float(np.log(n - self.model.p)) if self.fit.reml else np.nan,
        }


def _carry_over(fit: Fit, model: Model) -> Array:
    """A start for another model: whatever it has in common with the fitted one keeps its value."""
    old = fit.model
    theta = model.start(float(fit.theta[old.R_variances].mean()))
    for effect, (structure, where) in zip(model.effects, model.G_parts):
        for other, (_, own) in zip(old.effects, old.G_parts):
            if other is effect:
                theta[where] = fit.theta[own]
                break
            if (other.group, other.stratum) == (effect.group, effect.stratum) and set(effect.names) <= set(other.names):
                columns, inverse = [other.names.index(name) for name in effect.names], np.linalg.inv(effect.basis)
                theta[where] = structure.nearest(
                    inverse @ other.user_matrix(fit.theta[own])[columns][:, columns] @ inverse.T
                )
    if old.residual.options == model.residual.options:
        theta[model.first_R :] = fit.theta[old.first_R :]
    return theta
