"""Tables: what analyses hand to writers."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from lmmcli.arrays import Array
from lmmcli.errors import SpecError, suggestion

Table = dict[str, list[Any] | Array]  # by column; NaN, infinity and None all stand for null
Tables = dict[str, Table]

_EST, _FTEST = "estimate std_error df t p lower upper", "f num_df den_df p"
# The columns of each table. Those with a * tell its rows apart, and those with a ? are there on request.
_OF_A_RESULT = {
    "fit": "formula residual method ddf n_obs n_dropped rank n_covariance_parameters minus2loglik aic bic aic_sas "
    "bic_nlme converged singular iterations icc r2_marginal r2_conditional residual_pattern",
    "variables": "*name role n_levels reference mean",
    "variance": "*group *stratum *term *term2 kind estimate std_error sd correlation n_levels",
    "coefficients": f"*term {_EST}",
    "step_random": "*group *term kept step chi_sq df p aic bic",
    "step_fixed": f"*term kept step {_FTEST} aic bic",
    "anova": f"*type *term *at sum_sq mean_sq {_FTEST}",
    "lsmeans": f"*term *level *by *at cell n {_EST} ?letters ?back_estimate ?back_lower ?back_upper note",
    "differences": f"*name *term *by *at *contrast level1 level2 {_EST} p_adjusted lower_adjusted upper_adjusted "
    "n_tests adjust alternative margin ?ratio ?ratio_lower ?ratio_upper note",
    "slices": f"*name *term *by *at {_FTEST} p_adjusted note",
    "contrasts": f"*name estimate std_error lower upper rhs {_FTEST} note",
    "ranova": "*group *term chi_sq df p p_mixture",
    "variance_f": f"*group *term {_FTEST}",
    "compare": "*name method n_parameters minus2loglik aic bic aic_sas chi_sq df p f num_df den_df p_f p_bootstrap "
    "note",
    "confint": "*group *stratum *term *term2 kind estimate lower upper method",
    "simulation": "*test *alpha rejection_rate lower upper n_runs n_failed",
    "random_effects": "*group *stratum *level *term estimate cond_sd std_error lower upper coefficient",
    "diagnostics": "*check *of statistic p flagged message",
    "residual_summary": "min q1 median q3 max",
    "residuals": "*row *stacked subject time observed fitted_marginal fitted marginal conditional pearson studentized "
    "normalized leverage cooks_d",
    "subjects": "*level n mahalanobis covariance_misfit cooks_d",
    "matrices": "*matrix *of *row *column value",
}
_LAYOUTS = _OF_A_RESULT | {
    "status": "status code message",
    "warnings": "code message",
    "summary": "response by kind term kept statistic p ?p_across",
    "checks": "rule passed n_rows n_failed",
    "response_correlations": "response response2 correlation n",
}
KEYS = {name: tuple(x[1:] for x in layout.split() if x[0] == "*") for name, layout in _OF_A_RESULT.items()}
COLUMNS = {name: [x.lstrip("*") for x in layout.split() if x[0] != "?"] for name, layout in _LAYOUTS.items()}
POSSIBLE_COLUMNS = {name: [x.lstrip("*?") for x in layout.split()] for name, layout in _LAYOUTS.items()}


def from_rows(name: str, rows: Iterable[Sequence[Any]]) -> Table:
    """The table of that name, from a value for each of its COLUMNS in each row."""
    names = COLUMNS[name]
    return dict(zip(names, [list(values) for values in zip(*rows)] or [[] for _ in names], strict=True))


def no_such_column(table: str, name: str, columns: Iterable[str]) -> SpecError:
    cure = suggestion(name, columns, "columns")
    return SpecError(f"The table {table} has no column '{name}'. If it is a value, put it in quotes. {cure}")


def length(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def repeated(n: int, **values: Any) -> Table:
    return {name: [value] * n for name, value in values.items()}


def as_list(column: list[Any] | Array) -> list[Any]:
    return column.tolist() if isinstance(column, np.ndarray) else column


def concat(tables: Sequence[Table], columns: list[str]) -> Table:
    """One below the other, with nulls where one lacks a column. `columns` are there even without rows."""
    if len(tables) == 1:
        return tables[0]
    result: dict[str, list[Any]] = {name: [] for name in [*(name for table in tables for name in table), *columns]}
    for table in tables:
        for name, values in result.items():
            values += as_list(table[name]) if name in table else [None] * length(table)
    return dict(result)


def batches(table: Table, size: int = 20_000) -> Iterator[Iterator[tuple[Any, ...]]]:
    """The rows as tuples, some at a time, so that a long table is never all Python objects at once."""
    n = length(table)
    for start in range(0, n, size):
        yield zip(*map(as_list, table.values() if n <= size else [x[start : start + size] for x in table.values()]))


def records(table: Table) -> list[dict[str, Any]]:
    return [dict(zip(table, row)) for batch in batches(table) for row in batch]


def is_null(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value - value != 0)


def spread_cells(table: Table) -> Table:
    """The table with its `cell` mappings as cell_<name> columns."""
    result: Table = {}
    for name, column in table.items():
        if name == "cell":
            keys = dict.fromkeys(key for cell in column for key in cell)
            result |= {f"cell_{key}": [cell.get(key) for cell in column] for key in keys}
        else:
            result[name] = column
    return result
