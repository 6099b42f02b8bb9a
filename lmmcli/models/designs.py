"""The designs and plans of candidate models on one set of rows, each built once."""

from collections.abc import Callable, Collection, Mapping
from copy import copy
from functools import partial
from typing import Any, TypeVar

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.design.frame import Frame
from lmmcli.design.random.effects import RandomEffect, random_effects
from lmmcli.design.random.kinship import Relationship
from lmmcli.design.residual.matrix import Source, no_residual, residual_design
from lmmcli.engine import Model, Plan
from lmmcli.errors import DataError, plural
from lmmcli.formula.terms import Effects, Formula, RandomTerm, Variable
from lmmcli.inference.units import Units
from lmmcli.models.candidate import Candidate, Settings
from lmmcli.models.holds import held_rows, held_values
from lmmcli.models.outcomes import Outcomes
from lmmcli.models.rescaling import unequal_sds, with_scales_of_R

T = TypeVar("T")

# Each thing that is kept takes memory in proportion to the rows.
_ROWS_KEPT = 3_000_000
_FEWEST_KEPT = 6  # what one model needs
_MOST_KEPT = 300  # what `step` visits


class Designs:
    """Responses with the same rows, and refits of one response, share what they can through this cache."""

    def __init__(
        self, frame: Frame, settings: Settings, relationships: Mapping[str, Relationship], sds: Array | None = None
    ) -> None:
        """`sds` are those of `unequal_sds`, for designs that serve one response whose rows are in different units."""
        self.sds = sds
        self.outcomes = Outcomes()
        self.frame = frame
        self.settings = settings
        self._relationships = relationships
        self.weight_unit = 1.0 if frame.weights is None else float(frame.weights.mean())  # the engine's weight of 1
        self._built: dict[object, Any] = {}  # the least recently used comes first
        self._capacity = max(_FEWEST_KEPT, min(_MOST_KEPT, _ROWS_KEPT // frame.n))

    def on(self, frame: Frame, sds: Array | None = None) -> "Designs":
        """Return those of another frame, with the same settings."""
        return Designs(frame, self.settings, self._relationships, sds).for_outcomes(self.outcomes)

    def for_outcomes(self, outcomes: Outcomes) -> "Designs":
        """Return the same designs, with the same cache, for a response whose numbers stand for these outcomes."""
        if self.settings.family == "gaussian":
            return self
        designs = copy(self)
        designs.outcomes = outcomes
        return designs

    def suiting(self, candidate: Candidate, y: Array) -> "Designs":
        """Return these designs, or else rescaled ones, if the rows of y are in different units."""
        if self.settings.optimizer == "mivque":  # its estimate depends on the scales, which its definition fixes
            return self
        sds = unequal_sds(self.plan(candidate).model, y)
        return self if sds is None else self.on(self.frame, sds)

    def once(self, key: object, build: Callable[[], T]) -> T:
        """What `build` gives, which must follow from the key and the rows."""
        value: T = self._built.pop(key) if key in self._built else build()
        self._built[key] = value
        if len(self._built) > self._capacity:
            del self._built[next(iter(self._built))]
        return value

    def fixed(self, effects: Effects) -> FixedDesign:
        def build() -> FixedDesign:
            design = FixedDesign(self.frame, effects, self.settings.coding)
            return design if self.sds is None else design.for_sds(self.sds)

        return self.once(effects, build)

    def plan(self, candidate: Candidate) -> Plan:
        return self.once(candidate, lambda: Plan(self.model(candidate)))

    def kept_model(self, candidate: Candidate) -> Model:
        """Return the model that the candidate's fits have, without building it again."""
        if candidate.distribution.is_gaussian:
            return self.plan(candidate).model
        return self.once((Model, candidate.formula), lambda: self.model(candidate))

    def model(self, candidate: Candidate) -> Model:
        # Until the held terms are known, an intercept may be one: it then needs no second group.
        intercepts = [term for term in candidate.formula.random if self.settings.hold and not term.effects.terms]
        model = self._model(candidate, holdable=intercepts)
        if self.settings.hold:
            held = held_rows(model, self.settings.hold)
            owners = [effect.term for effect in model.effects] + [None] * len(model.R_parts)
            holdable = {owner for owner, part in zip(owners, model.space.parts) if held.keys() & set(part.positions)}
            model = self._model(candidate, holdable)
            model = model.holding(held_values(model, self.settings.hold, self.weight_unit))
        _require_enough_data(model, candidate)
        return model

    def units(self, candidate: Candidate, original: Candidate) -> Units:
        """The clusters are those of the `original` model, so that they stay when a refit drops a random term."""

        def build() -> Units:
            named = [tuple(map(Variable.named, self.settings.cluster))] if self.settings.cluster else []
            choices = named or original.subjects or [term.group for term in original.formula.random]
            return Units(self.fixed(candidate.formula.fixed), self.kept_model(candidate), candidate.subjects, choices)

        return self.once((Units, candidate, original), build)

    def _model(self, candidate: Candidate, holdable: Collection[RandomTerm | None]) -> Model:
        """`holdable` has the random terms in which something is held, and None if something is held in R."""
        frame, formula = self.frame, candidate.formula
        design = self.fixed(formula.fixed)
        effects: list[RandomEffect] = []
        for term in formula.random:
            relationship = self._relationships[term.relationship] if term.relationship else None
            build = partial(random_effects, frame, term, self.settings.coding, relationship, term in holdable)
            effects += self.once((term, term in holdable), build)
        if not candidate.distribution.is_gaussian:
            return Model(design, design.p, effects, no_residual(frame.n), None)
        offsets = formula.offsets if candidate.residual.follows_fit else ()
        source = Source(frame, None in holdable, self.offset(formula) if offsets else 0.0)
        key = candidate.residual, source.holdable, offsets
        residual = self.once(key, partial(residual_design, source, candidate.residual))
        root_weights = None if frame.weights is None else np.sqrt(frame.weights / self.weight_unit)
        if self.sds is None:
            return Model(design, design.p, effects, residual, root_weights)
        effects = [effect.for_sds(self.sds, effect.term in holdable) for effect in effects]
        return with_scales_of_R(Model(design, design.p, effects, residual, root_weights), self.sds)

    def offset(self, formula: Formula) -> Array | float:
        return sum((self.frame.evaluate(variable.node) for variable in formula.offsets), 0.0)


def _require_enough_data(model: Model, candidate: Candidate) -> None:
    if model.n <= model.p and model.R_parts and not model.space.is_held.all():
        terms = candidate.formula.fixed.terms
        cure = "Check `filter`, `by` and missing values, which may leave too few rows."
        if any(len(term) > 1 for term in terms):
            cure = "Drop the highest interaction, or any identifier that is used as a fixed factor."
        elif terms:
            cure = "Drop a term, such as an identifier that is used as a fixed factor, or use more rows."
        raise DataError(
            f"The model has more parameters than the rows can support: its {plural(model.p, 'fixed effect')} use up "
            f"all {plural(model.n, 'row')}, and none is left to estimate the error. {cure}",
            "too_few_rows",
        )
    if model.size > limits.COVARIANCE_PARAMETERS:
        raise DataError(
            f"The model has {model.size:,} covariance parameters; the limit is {limits.COVARIANCE_PARAMETERS:,}. "
            + ("Use fewer random slopes, or || in place of |." if model.space.cones else "Use fewer variances."),
            "too_large",
        )
    is_known = model.space.is_held.any() or model.root_weights is not None
    has_plain_residuals = bool(model.R_parts) and not (
        is_known or model.residual.subject or model.residual.options.variance
    )
    for effect in model.effects:
        if effect.size == model.n and has_plain_residuals and effect.term.effects.intercept and not effect.kinship:
            raise DataError(
                f"Cannot estimate {effect.describe()}: each of the {model.n:,} levels of '{effect.group}' "
                "has only one row, so its variance cannot be separated from the residual variance. Group by a column "
                "whose values repeat, or remove the term.",
                "not_identifiable",
            )
