"""The matrices behind the tables, one entry a row."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Context
from lmmcli.arrays import Array
from lmmcli.design.random import group_labels, grouping
from lmmcli.models.parameters import labels, rescaled
from lmmcli.tables import Declaration, Table, Tables, concat, repeated

MATRICES = Declaration(
    name="matrices",
    title="Matrices",
    keys=("matrix", "of", "row", "column"),
    values=("value",),
    rounding="value",
)

Matrix = Literal["vcov", "correlation", "hessian", "asymptotic", "v", "l"]
_Found = tuple[str | None, Sequence[str], Sequence[str], Array]  # of, rows, columns, values


def configure(context: Context, wanted: tuple[Matrix, ...]) -> None:
    if "l" in wanted:
        context.functions = []


def run(context: Context, wanted: tuple[Matrix, ...]) -> Tables:
    tables: list[Table] = []
    for name in dict.fromkeys(wanted):
        find = (
            _coefficients
            if name in ("vcov", "correlation")
            else _parameters
            if name in ("hessian", "asymptotic")
            else _v
            if name == "v"
            else _l
        )
        for of, rows, columns, values in find(context, name):
            entries: Table = {
                "row": [row for row in rows for _ in columns],
                "column": list(columns) * len(rows),
                "value": values.ravel(),
            }
            tables.append({**repeated(values.size, matrix=name, of=of), **entries})
    return {"matrices": concat(tables, MATRICES.columns)}


def _fits(context: Context, what: str, size: int) -> bool:
    if size > limits.TABLE_ROWS:
        context.warn(
            "too_large",
            f"`matrices` leaves out {what}, which has {size:,} entries; the limit is {limits.TABLE_ROWS:,}.",
        )
    return size <= limits.TABLE_ROWS


def _coefficients(context: Context, name: str) -> Iterator[_Found]:
    design, tester = context.design, context.fitted.tester
    if _fits(context, name, design.p**2):
        errors = tester.estimates(design.coefficients).std_error
        correlation = design.coefficients @ tester.covariance @ design.coefficients.T / np.outer(errors, errors)
        yield None, design.names, design.names, correlation * (np.outer(errors, errors) if name == "vcov" else 1)


def _parameters(context: Context, name: str) -> Iterator[_Found]:
    """For theta as docs/methods.md defines it: covariances wherever V is linear in them."""
    fit, model = context.fitted.fit, context.fitted.model
    jacobian = rescaled(model, fit.theta, context.fitted.weight_unit, False, False)[1]
    names = [
        str(x._replace(kind="covariance") if x.kind == "correlation" and scales else x)
        for x, scales in zip(labels(model), model.scales)
    ]
    if name == "hessian":
        inverse = np.linalg.inv(jacobian + np.diag(~jacobian.any(axis=1)))
        values = inverse.T @ fit.point.hessian @ inverse
    else:
        values = jacobian @ context.fitted.tester.W @ jacobian.T
    arbitrary = fit.is_arbitrary(jacobian)
    yield None, names, names, np.where(arbitrary | arbitrary[:, None], np.nan, values)


def _v(context: Context, name: str) -> Iterator[_Found]:
    frame, fit = context.frame, context.fitted.fit
    group = context.subject
    origin = frame.variables.data.origin.take(frame.rows)
    codes = grouping(frame, group)[0] if group else np.arange(frame.n)
    for code, label in enumerate(group_labels(frame, group)[:3] if group else map(str, origin.rows[:3])):
        rows = np.flatnonzero(codes == code)
        rows = rows[np.argsort(fit.model.residual.slot[rows], kind="stable")]
        if _fits(context, f"the V of {label}", len(rows) ** 2):
            V, root = (
                fit.model.V_blocks(fit.theta, rows[:, None])[:, :, 0],
                fit.model.weighted(np.ones(len(rows)), rows),
            )
            moved = [
                fit.model.V_blocks(fit.theta + 1e-6 * flat, rows[:, None])[:, :, 0] for flat in fit.flat_directions
            ]
            V = np.where(np.abs(np.array([V, *moved]) - V).max(axis=0) <= 1e-9 * V.max(), V, np.nan)
            stacked = (
                [f" {origin.stacked.levels[code]}" for code in origin.stacked.codes[rows]]
                if origin.stacked
                else [""] * len(rows)
            )
            names = [f"{row}{column}" for row, column in zip(origin.rows[rows].tolist(), stacked)]
            yield label, names, names, V / np.outer(root, root)


def _l(context: Context, name: str) -> Iterator[_Found]:
    design, functions = context.design, context.functions or []
    if _fits(context, "l", sum(L.size for _, _, L in functions)):
        inverse = design.T if design.coding is design.standard else np.linalg.inv(design.coefficients)
        for of, rows, L in functions:
            values, noise = L @ inverse, 1e-13 * np.abs(L) @ np.abs(inverse)
            yield (
                of,
                rows,
                design.names,
                np.where(np.abs(values - values.round()) < noise, values.round() + 0.0, values),
            )
