"""The rows of a fit, each set to the same levels and values: what a mean over the population averages."""

from collections.abc import Callable, Mapping

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.analyses.means.expected import Expectation, Spread, spread_of_effects
from lmmcli.analyses.means.predicted import TermRows, targets_of
from lmmcli.arrays import Array, each
from lmmcli.dataset.levels import Factor
from lmmcli.design.fixed.coding import Coding, coding_of
from lmmcli.design.frame import Frame
from lmmcli.design.hypotheses.grid import is_estimable
from lmmcli.engine.prediction import Target
from lmmcli.errors import SpecError
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Variable


class SetRows:
    """The frame's columns, as an expression reads them, with these factors and columns of numbers set."""

    def __init__(self, frame: Frame, levels: Mapping[Variable, str], numbers: Mapping[str, Array | float]) -> None:
        self._frame = frame
        self._position = frame.variables.data.position
        self._codes = {variable: frame.factor(variable).levels.index(level) for variable, level in levels.items()}
        self._numbers = {self._position(name): np.broadcast_to(value, frame.n) for name, value in numbers.items()}
        self._like_row = {  # a column that a factor is made from takes its value in a row of that level
            self._position(variable.names[0]): np.full(frame.n, np.argmax(frame.factor(variable).codes == code))
            for variable, code in self._codes.items()
            if not is_condition(variable.node)
        }

    def sets(self, name: str) -> bool:
        return self._position(name) in self._numbers or self._position(name) in self._like_row

    def row_like(self, name: str) -> Array | slice:
        return self._like_row.get(self._position(name), slice(None))

    def numbers(self, name: str) -> Array:
        own = self._numbers.get(self._position(name))
        return self._frame.numbers(name)[self.row_like(name)] if own is None else own

    def texts(self, name: str) -> Array:
        return self._frame.texts(name)[self.row_like(name)]

    def holds_text(self, name: str) -> bool:
        return self._frame.holds_text(name)

    def ordinals(self, one: Array, other: Array) -> tuple[Array, Array]:
        return self._frame.ordinals(one, other)

    def value(self, variable: Variable) -> Factor | Array:
        own = self._frame.value(variable)
        if not isinstance(own, Factor):
            is_set = any(map(self.sets, variable.names))
            return np.atleast_2d(self._frame.evaluate_on(self, variable.node)) if is_set else own
        if variable in self._codes:
            return own._replace(codes=np.full(self._frame.n, self._codes[variable]))
        if is_condition(variable.node) and own.size == 2:
            return own._replace(codes=self._frame.evaluate_on(self, variable.node).astype(np.intp))
        return own._replace(codes=own.codes[self.row_like(variable.names[0])])

    def columns(self, coding: Coding) -> Array:
        """Return the model matrix, (rows, columns)."""
        return coding.columns(
            {variable: self.value(variable) for variable in coding.shapes}, slice(None), self._frame.n
        ).T


def side_designs(context: Context, columns_of: Callable[[Coding], Array]) -> dict[str, Array]:
    """Return the engine's columns for each side that has a formula, on the rows whose model matrix this gives."""
    from lmmcli.models.generalised import side_columns

    designs = {side: context.designs.fixed(effects) for side, effects in context.candidate.distribution.formulas}
    return {
        side: side_columns(design, design.functions(columns_of(design.standard))[0].T)
        for side, design in designs.items()
    }


def population_mean(context: Context, rows: SetRows) -> tuple[Array, Array]:
    """Return the mean of the rows' expected responses for each category, and its gradient in all parameters.

    They are NaN if a row is not estimable.
    """
    design, frame, fit = context.design, context.frame, context.fitted.mixed
    L, defects = design.functions(rows.columns(design.standard))
    offset = sum((frame.evaluate_on(rows, variable.node) for variable in context.candidate.formula.offsets), 0.0)
    spread = spread_of_effects(fit, _targets(context, rows), frame.n)
    weights = frame.weights
    if context.candidate.distribution.is_gaussian:
        spread, weights = _with_residuals(context, rows, spread), None
    expectation = Expectation(context, side_designs(context, rows.columns))
    values, in_eta, in_others = expectation.averaged(L @ fit.beta + offset, spread)
    shares = np.full(frame.n, 1 / frame.n) if weights is None else weights / weights.sum()
    if not is_estimable(defects).all():
        shares = np.nan * shares
    return values @ shares, np.hstack([in_eta * shares @ L, shares @ in_others])


def _targets(context: Context, rows: SetRows) -> list[Target]:
    frame = context.frame
    random = {}
    for term in context.candidate.formula.random:
        strata = np.full(frame.n, None)
        if term.by and isinstance(by := rows.value(term.by), Factor):
            strata = np.array(by.levels, object)[by.codes]
        Z = rows.columns(coding_of(frame, term.effects, context.settings.coding))
        random[term] = TermRows(Z, None, strata)
    return list(targets_of(context, random))


def _with_residuals(context: Context, rows: SetRows, spread: Spread) -> Spread:
    """Add the residual variance of each row, or that of the levels which all rows are set to."""
    model, theta, pattern = context.fitted.model, context.fitted.mixed.theta, context.candidate.residual
    names = [column.name for column in pattern.columns() if column.role not in ("subject", "coordinate")]
    like = np.arange(model.n)
    is_uniform = len(model.residual.classes[1]) == 1
    if pattern.follows_fit or (any(map(rows.sets, names)) and not is_uniform):
        is_like = np.ones(model.n, bool)
        for name in names:
            texts = context.frame.texts(name)
            is_like &= texts == texts[rows.row_like(name)] if isinstance(rows.row_like(name), np.ndarray) else False
        if pattern.follows_fit or not is_like.any():
            raise SpecError(
                "The residual variance changes with what these means set, and with more besides. Put all its columns "
                "in the term or under `by`, or use `scale: response`.",
                "scale",
            )
        like = np.full(model.n, is_like.argmax())
    codes, examples = model.residual.classes
    inverse_weights = model.unweighted(np.ones(model.n)) ** 2
    variances = model.R_diagonal(theta)[like] * inverse_weights
    slopes = model.R_slopes(theta, examples).T[codes[like]] * each(inverse_weights)
    return Spread(spread.variances + variances, spread.slopes + slopes)
