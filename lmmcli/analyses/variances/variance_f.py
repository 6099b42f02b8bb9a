"""The exact F test of each variance component: least squares with its column of Z against least squares without."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context
from lmmcli.analyses.variances.nested import NoExactTest, inner_terms, stratum_of_means, unweighted_model
from lmmcli.arrays import Array, is_nested, pieces
from lmmcli.design.random.effects import RandomEffect, random_columns
from lmmcli.design.residual.matrix import plain_residual
from lmmcli.engine import Model
from lmmcli.engine.gaussian.after.least_squares import least_squares
from lmmcli.engine.gaussian.after.whitening import root_of_R
from lmmcli.errors import DataError
from lmmcli.inference.tests import FTest
from lmmcli.models.fitted import Fitted
from lmmcli.models.needs import Need
from lmmcli.options import Options
from lmmcli.tables import F_TEST, Declaration, Tables

VARIANCE_F = Declaration(
    name="variance_f",
    title="Random terms (F tests)",
    keys=("group", "term"),
    values=(*F_TEST, "error_term", "note"),
)

_ROUNDING = 1e-12  # a sum of squares below this share of the one that it is compared with is zero

_Key = tuple[str, str]  # the group and the name of a random column


class VarianceFOptions(Options, frozen=True, kw_only=True):
    """An F test of each random column."""


class _Squares(NamedTuple):
    """A sum of squares with its degrees of freedom."""

    total: float
    df: int


def run(context: Context, options: VarianceFOptions) -> Tables:
    return {"variance_f": VARIANCE_F.from_rows(f_tests(context, context.fitted, "variance_f"))}


def f_tests(
    context: Context, fitted: Fitted, table: str, is_wanted: Callable[[RandomEffect], bool] = lambda column: True
) -> list[tuple[Any, ...]]:
    """Return a row of `variance_f` for each wanted column of this fit. Warnings name the `table`."""
    columns = _single_columns(fitted)
    keys = list(dict.fromkeys(_key(column) for column in columns if is_wanted(column)))
    if not keys:
        return []
    try:
        model, y = _with_plain_residuals(fitted, columns)
        error = _residual_squares(model, model.effects, y)
        rows = [_row(model, y, error, key) for key in keys]
    except DataError as fault:
        context.warn("test_undefined", f"`{table}` is left empty. {fault}")
        return [_empty_row(key, "no test; see the warning") for key in keys]
    if fitted.model.residual.n_parameters > 1:
        context.warn(
            "approximate_test", f"`{table}` treats the fitted residual pattern as known, so here it is not exact."
        )
    return rows


def _key(column: RandomEffect) -> _Key:
    return column.group, column.names[0]


def _row(model: Model, y: Array, error: _Squares, key: _Key) -> tuple[object, ...]:
    """Return the table's row for the F test of one random column.

    `error` is what remains of y with all columns in the model.
    """
    tested = [column for column in model.effects if _key(column) == key]  # one for each stratum
    inner = inner_terms(tested[0], model.effects) if len(tested) == 1 else []
    try:
        if inner:
            model, y = stratum_of_means(model, inner, y)
            error = _residual_squares(model, model.effects, y)
        without = _residual_squares(model, [column for column in model.effects if _key(column) != key], y)
        test = _f_test(_Squares(without.total - error.total, without.df - error.df), error)
    except NoExactTest as reason:
        return _empty_row(key, str(reason))
    return *key, test.f, test.num_df, test.den_df, test.p, inner[0].group if inner else "Residual", None


def _empty_row(key: _Key, note: str) -> tuple[object, ...]:
    return *key, math.nan, None, None, math.nan, None, note


def _residual_squares(model: Model, columns: list[RandomEffect], y: Array) -> _Squares:
    total, rank = least_squares(model, columns, y)
    return _Squares(total, model.n - rank)


def _f_test(effect: _Squares, error: _Squares) -> FTest:
    if effect.df <= 0:
        raise NoExactTest("no exact test, since the other terms take up all differences between its groups")
    if error.df <= 0 or not error.total > _ROUNDING * (effect.total + error.total):
        raise NoExactTest("no exact test, since no variation is left to compare it with")
    f = (max(effect.total, 0) / effect.df) / (error.total / error.df)
    return FTest(f, effect.df, error.df, float(special.fdtrc(effect.df, error.df, f)))


def _single_columns(fitted: Fitted) -> list[RandomEffect]:
    """Return each column of each random term as a term by itself, as the user wrote it.

    The engine's columns will not do: their span is the same, but not once one is left out.
    """
    columns = []
    for effect in fitted.model.effects:
        names, Z = random_columns(fitted.designs.frame, effect.term, fitted.settings.coding)
        in_stratum = effect.z.any(axis=0)
        for name in effect.names:
            z = Z[names.index(name)] * in_stratum
            columns.append(effect.single_column(name, z / np.abs(z).max()))
    return columns


def _with_plain_residuals(fitted: Fitted, columns: list[RandomEffect]) -> tuple[Model, Array]:
    """Return the model and y with independent residuals of equal variance.

    A fitted R is divided out, as if it were known.
    """
    fit = fitted.gaussian
    model = fit.model
    if model.residual.n_parameters == 1 or not columns:
        return Model(model.X, model.p, columns, plain_residual(model.n), model.root_weights), fit.residuals
    subject = model.residual.subject
    if subject and not all(is_nested(*subject, column.codes) for column in columns):
        raise DataError("Correlated residuals cut across the groups of a random term. Use `ranova` instead.")
    root = root_of_R(model, fit.theta)

    def whiten(values: Array) -> Array:
        return root.solve(model.weighted(values))

    X = whiten(np.hstack([model.X(rows) for rows in pieces(model.n, model.p)]))
    columns = [column._replace(z=whiten(column.z)) for column in columns]
    return unweighted_model(X, columns, tolerance=0), whiten(fit.residuals[None])[0]


def account(run: Run, options: object) -> Account:
    return Account(["Variance components were tested by exact F tests."], [view(run, VARIANCE_F)])


ANALYSIS = Analysis(
    options=VarianceFOptions,
    run=run,
    tables=(VARIANCE_F,),
    needs=Need.NORMAL_ERRORS | Need.ONE_FIT,
    part="tests",
    account=account,
)
