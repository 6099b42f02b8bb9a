"""The designs and plans of candidate models on one set of rows, each built once."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.design.fixed import FixedDesign
from lmmcli.design.frame import Frame
from lmmcli.design.random import RandomEffect, random_effects
from lmmcli.design.residual import residual_design
from lmmcli.engine import Model, Plan
from lmmcli.errors import DataError, plural
from lmmcli.formula.terms import Effects, Formula, Variable
from lmmcli.inference.units import Units
from lmmcli.models.candidate import Candidate, Settings

T = TypeVar("T")

# Each thing that is kept takes memory in proportion to the rows.
_ROWS_KEPT = 3_000_000
_FEWEST_KEPT = 6  # what one model needs
_MOST_KEPT = 300  # what `step` visits


class Designs:
    """Responses with the same rows, and refits of one response, share what they can through this cache."""

    def __init__(self, frame: Frame, settings: Settings) -> None:
        self.frame = frame
        self.settings = settings
        self.weight_unit = 1.0 if frame.weights is None else float(frame.weights.mean())  # the engine's weight of 1
        self._built: dict[object, Any] = {}  # the least recently used comes first
        self._capacity = max(_FEWEST_KEPT, min(_MOST_KEPT, _ROWS_KEPT // frame.n))

    def _once(self, key: object, build: Callable[[], T]) -> T:
        value: T = self._built.pop(key) if key in self._built else build()
        self._built[key] = value
        if len(self._built) > self._capacity:
            del self._built[next(iter(self._built))]
        return value

    def fixed(self, effects: Effects) -> FixedDesign:
        return self._once(effects, partial(FixedDesign, self.frame, effects, self.settings.coding))

    def plan(self, candidate: Candidate) -> Plan:
        return self._once(candidate, lambda: Plan(self.model(candidate)))

    def model(self, candidate: Candidate) -> Model:
        frame = self.frame
        design = self.fixed(candidate.formula.fixed)
        effects: list[RandomEffect] = []
        for term in candidate.formula.random:
            effects += self._once(term, partial(random_effects, frame, term, self.settings.coding))
        residual = self._once(candidate.residual, partial(residual_design, frame, candidate.residual))
        root_weights = None if frame.weights is None else np.sqrt(frame.weights / self.weight_unit)
        model = Model(design, design.p, effects, residual, root_weights)
        _require_enough_data(model)
        return model

    def units(self, candidate: Candidate, original: Candidate) -> Units:
        """The clusters are those of the `original` model, so that they stay when a refit drops a random term."""

        def build() -> Units:
            named = tuple(map(Variable.named, self.settings.cluster)) or original.subject
            choices = [named] if named else [term.group for term in original.formula.random]
            return Units(self.fixed(candidate.formula.fixed), self.plan(candidate).model, candidate.subject, choices)

        return self._once((Units, candidate, original), build)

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
            "Use fewer random slopes, or || in place of | (with `coding: sum`, if a slope is a factor).",
            "too_large",
        )
    has_plain_residuals = model.root_weights is None and model.residual.subject is None
    for effect in model.effects:
        if effect.size == model.n and has_plain_residuals and effect.term.effects.intercept:
            raise DataError(
                f"Cannot estimate {effect.describe()}: each of the {model.n:,} levels of '{effect.group}' "
                "has only one row, so its variance cannot be separated from the residual variance. Group by a column "
                "whose values repeat, or remove the term.",
                "not_identifiable",
            )
