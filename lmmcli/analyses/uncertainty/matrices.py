"""The matrices behind the tables, one entry a row."""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.analyses.account import Account, Run, View, take
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context
from lmmcli.analyses.pivots import Cell, pivoted
from lmmcli.analyses.variances.whole_g import where_determined, whole_Gs
from lmmcli.arrays import Array
from lmmcli.dataset.origin import Origin
from lmmcli.design.random.effects import group_labels, grouping
from lmmcli.engine import MixedFit
from lmmcli.models.fitted import Fitted
from lmmcli.models.needs import Need
from lmmcli.models.parameters import in_user_terms, labels
from lmmcli.tables import Declaration, Table, Tables, concat, records, repeated

MATRICES = Declaration(
    name="matrices",
    title="Matrices",
    keys=("matrix", "of", "row", "column"),
    values=("value",),
    rounding="value",
)

Matrix = Literal["vcov", "correlation", "hessian", "asymptotic", "v", "l", "g", "g_correlation"]
_USUAL: tuple[Matrix, ...] = ("vcov", "correlation", "hessian", "asymptotic", "v", "l")  # what `true` stands for
_OF_G = {"g": "Covariances of the effects of {}", "g_correlation": "Correlations between the effects of {}"}

_SUBJECTS_SHOWN = 3
_ROUNDING = 1e-13  # the relative error of a product of matrices


class _Labelled(NamedTuple):
    of: str | None  # the subject or test that it belongs to
    rows: Sequence[str]
    columns: Sequence[str]
    values: Array


def needs(wanted: tuple[Matrix, ...]) -> Need:
    """`true` stands for the usual matrices, of which a family without V then gives the others."""
    is_usual = wanted == _USUAL
    return Need.VARIANCES | Need.ONE_FIT | (Need.NORMAL_ERRORS if "v" in wanted and not is_usual else Need.NOTHING)


def configure(context: Context, wanted: tuple[Matrix, ...]) -> None:
    if "l" in wanted:
        context.functions = []


def run(context: Context, wanted: tuple[Matrix, ...]) -> Tables:
    tables: list[Table] = []
    for name in dict.fromkeys(wanted):
        for of, rows, columns, values in _MATRICES[name](context):
            tables.append(
                {
                    **repeated(values.size, matrix=name, of=of),
                    "row": [row for row in rows for _ in columns],
                    "column": [column for _ in rows for column in columns],
                    "value": values.ravel(),
                }
            )
    return {"matrices": concat(tables, MATRICES.columns)}


def _small_enough(context: Context, what: str, size: int) -> bool:
    """Return whether a table may have so many entries. It warns if not."""
    if size > limits.TABLE_ROWS:
        message = f"`matrices` leaves out {what}, which has {size:,} entries; the limit is {limits.TABLE_ROWS:,}."
        context.warn("too_large", message)
    return size <= limits.TABLE_ROWS


def _vcov(context: Context) -> Iterator[_Labelled]:
    names = context.design.names[context.fitted.shown_coefficients]
    if _small_enough(context, "vcov", len(names) ** 2):
        yield _Labelled(None, names, names, _covariance_of_coefficients(context.fitted))


def _correlation(context: Context) -> Iterator[_Labelled]:
    names = context.design.names[context.fitted.shown_coefficients]
    if _small_enough(context, "correlation", len(names) ** 2):
        covariance = _covariance_of_coefficients(context.fitted)
        errors = np.sqrt(covariance.diagonal())
        yield _Labelled(None, names, names, covariance / np.outer(errors, errors))


def _covariance_of_coefficients(fitted: Fitted) -> Array:
    L = fitted.design.coefficients[fitted.shown_coefficients]
    undetermined = np.isnan(fitted.tester.estimates(L).std_error)
    return _blanked(L @ fitted.tester.covariance @ L.T, undetermined)


def _blanked(matrix: Array, undetermined: Array) -> Array:
    return np.where(undetermined | undetermined[:, None], np.nan, matrix)


def _hessian(context: Context) -> Iterator[_Labelled]:
    fit = context.fitted.mixed
    names, jacobian = _theta(context.fitted)
    if not names:
        return
    inverse = np.linalg.inv(jacobian + np.diag(~jacobian.any(axis=1)))  # a row of zeros has no inverse
    hessian = inverse.T @ fit.hessian @ inverse
    yield _Labelled(None, names, names, _blanked(hessian, fit.is_arbitrary(jacobian)))


def _asymptotic(context: Context) -> Iterator[_Labelled]:
    names, jacobian = _theta(context.fitted)
    if not names:
        return
    covariance = jacobian @ context.fitted.own_tester.W[: len(names), : len(names)] @ jacobian.T
    yield _Labelled(None, names, names, _blanked(covariance, context.fitted.mixed.is_arbitrary(jacobian)))


def _theta(fitted: Fitted) -> tuple[list[str], Array]:
    """Return the names and the Jacobian of theta as docs/methods.md defines it.

    That theta holds covariances wherever V is linear in them.
    """
    model = fitted.model
    _, jacobian = in_user_terms(model, fitted.mixed.theta, fitted.weight_unit, correlations="nowhere")
    return [str(label) for label in labels(model, correlations="nowhere")], jacobian


def _v(context: Context) -> Iterator[_Labelled]:
    """Yield the block of V of each of the first few subjects, or rows if there are none, in the order of time."""
    if not context.candidate.distribution.is_gaussian:
        return
    frame = context.frame
    fit = context.fitted.mixed
    origin = frame.variables.data.origin.take(frame.rows)
    if context.subject:
        codes, _ = grouping(frame, context.subject)
        subjects = group_labels(frame, context.subject)[:_SUBJECTS_SHOWN]
    else:
        codes = np.arange(frame.n)
        subjects = [str(row) for row in origin.rows[:_SUBJECTS_SHOWN]]
    for code, subject in enumerate(subjects):
        rows = np.flatnonzero(codes == code)
        rows = rows[np.argsort(fit.model.residual.slot[rows], kind="stable")]
        if _small_enough(context, f"the V of {subject}", len(rows) ** 2):
            names = _row_names(origin.take(rows))
            yield _Labelled(subject, names, names, _block_of_V(fit, rows))


def _row_names(origin: Origin) -> list[str]:
    if origin.stacked is None:
        return [str(row) for row in origin.rows]
    return [f"{row} {origin.stacked.levels[code]}" for row, code in zip(origin.rows, origin.stacked.codes)]


def _block_of_V(fit: MixedFit, rows: Array) -> Array:
    """Return V among these rows, on the scale of the data, with NaN for the entries that the data do not determine."""
    V = where_determined(fit, lambda theta: fit.model.V_blocks(theta, rows[:, None])[:, :, 0])
    root_weights = fit.model.weighted(np.ones(len(rows)), rows)
    return V / np.outer(root_weights, root_weights)


def _l(context: Context) -> Iterator[_Labelled]:
    """Yield the functions that the other analyses tested, as rows on the user's coefficients."""
    design = context.design
    functions = context.functions or []
    if not _small_enough(context, "l", sum(L.size for _, _, L in functions)):
        return
    inverse = design.T if design.coding is design.standard else np.linalg.inv(design.coefficients)
    for of, rows, L in functions:
        values = L @ inverse
        whole = values.round() + 0.0  # adding zero turns -0 into 0
        is_whole = np.abs(values - whole) < _ROUNDING * np.abs(L) @ np.abs(inverse)
        yield _Labelled(of, rows, design.names, np.where(is_whole, whole, values))


def _g(context: Context) -> Iterator[_Labelled]:
    for G in whole_Gs(context.fitted.mixed).values():
        yield _Labelled(G.of, G.names, G.names, G.covariance)


def _g_correlation(context: Context) -> Iterator[_Labelled]:
    for G in whole_Gs(context.fitted.mixed).values():
        yield _Labelled(G.of, G.names, G.names, G.correlation)


_MATRICES: dict[Matrix, Callable[[Context], Iterator[_Labelled]]] = {
    "vcov": _vcov,
    "correlation": _correlation,
    "hessian": _hessian,
    "asymptotic": _asymptotic,
    "v": _v,
    "l": _l,
    "g": _g,
    "g_correlation": _g_correlation,
}


def account(run: Run, wanted: tuple[Matrix, ...]) -> Account:
    """Show each G as a square, among the variances. The other matrices stay a list of entries."""
    table = run.tables.get(MATRICES.name, {})
    of_G: dict[tuple[str, str], list[Cell]] = {}
    others = []
    for position, row in enumerate(records(table)):
        if row["matrix"] in _OF_G:
            of_G.setdefault((row["matrix"], row["of"]), []).append(Cell(row["row"], row["column"], row["value"]))
        else:
            others.append(position)
    views = [View(MATRICES, take(table, others))]
    for (matrix, of), cells in of_G.items():
        square = pivoted(_OF_G[matrix].format(of), "Term", cells, of=MATRICES)
        decimals = 2 if matrix == "g_correlation" else None
        views.append(square._replace(part="variances", drawn_as=(matrix, of), decimals=decimals))
    return Account([], views)


ANALYSIS = Analysis(
    options=tuple[Matrix, ...],
    run=run,
    tables=(MATRICES,),
    configure=configure,
    needs=needs,
    part="details",
    account=account,
    when_true=_USUAL,
)
