"""The exact F test of each variance component: least squares with its column of Z against least squares without."""

import numpy as np
from scipy import special

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array, is_nested, pieces
from lmmcli.covariance.base import Layout
from lmmcli.covariance.structures import Independent
from lmmcli.design.random import RandomEffect, random_columns
from lmmcli.design.residual import plain_residual
from lmmcli.engine.after.least_squares import least_squares
from lmmcli.engine.model import Model, Rows
from lmmcli.errors import DataError
from lmmcli.options import Options
from lmmcli.tables import F_TEST, Declaration, Tables

VARIANCE_F = Declaration(
    name="variance_f",
    title="Random terms (F tests)",
    keys=("group", "term"),
    values=F_TEST,
)


class VarianceFOptions(Options, frozen=True, kw_only=True):
    """An F test of each random column."""


def run(context: Context, options: VarianceFOptions) -> Tables:
    fit, columns = context.fitted.fit, list[RandomEffect]()
    for effect in fit.model.effects:
        # The engine's columns will not do: their span is the same, but not once one is left out.
        own = dict(zip(*random_columns(context.frame, effect.term, context.settings.coding)))
        for name in effect.names:
            z = own[name] * effect.z.any(axis=0)  # zero outside the stratum
            structure = Independent(Layout([name], np.zeros(1)))
            columns.append(effect._replace(structure=structure, z=(z / np.abs(z).max())[None]))
    keys = list(dict.fromkeys((column.group, column.names[0]) for column in columns))
    tests: list[tuple[float, int | None, int | None, float]] = [(np.nan, None, None, np.nan)] * len(keys)
    try:
        model, y = _whitened(context, columns)
        squares, rank = least_squares(model, model.effects, y)
        for position, key in enumerate(keys):
            more, less = least_squares(model, [e for e in model.effects if (e.group, e.names[0]) != key], y)
            if less < rank < model.n and squares > 1e-12 * more:
                f = max(more - squares, 0) / (rank - less) / (squares / (model.n - rank))
                tests[position] = f, rank - less, model.n - rank, float(special.fdtrc(rank - less, model.n - rank, f))
    except DataError as error:
        context.warn("test_undefined", f"`variance_f` is left empty. {error}")
    return {"variance_f": VARIANCE_F.from_rows([(*key, *test) for key, test in zip(keys, tests)])}


def _whitened(context: Context, columns: list[RandomEffect]) -> tuple[Model, Array]:
    """The model with independent residuals of equal variance: a fitted R is divided out, as if it were known."""
    fit, model = context.fitted.fit, context.fitted.model
    if model.residual.n_parameters == 1 or not columns:
        return Model(model.X, model.p, columns, plain_residual(model.n), model.root), fit.residuals
    subject = model.residual.subject
    if subject and not all(is_nested(*subject, column.codes) for column in columns):
        raise DataError("Correlated residuals cut across the groups of a random term. Use `ranova` instead.")
    context.warn(
        "approximate_test", "`variance_f` treats the fitted residual pattern as known, so here it is not exact."
    )
    roots = [
        (index.T, np.linalg.cholesky(model.R_blocks(fit.theta, index).transpose(2, 0, 1)))
        for index in model.correlated_rows()
    ]

    def whiten(values: Array) -> Array:
        values = model.weighted(values).T.copy()
        for rows, root in roots:
            values[rows] = np.linalg.solve(root, values[rows])
        return values.T

    X = whiten(np.hstack([model.X(rows) for rows in pieces(model.n, model.p)]))
    X = np.linalg.qr(X.T)[0].T

    def take(rows: Rows) -> Array:
        return X[:, rows]

    columns = [column._replace(z=whiten(column.z)) for column in columns]
    return Model(take, model.p, columns, plain_residual(model.n), None), whiten(fit.residuals[None])[0]
