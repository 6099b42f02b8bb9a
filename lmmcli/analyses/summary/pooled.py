"""The tables that every result has, over imputed copies."""

from collections.abc import Sequence

import numpy as np

from lmmcli.arrays import Array
from lmmcli.inference.pooling import rubins_rules
from lmmcli.inference.tests import Estimates
from lmmcli.tables import Table, Tables

_AVERAGED = {
    "fit": ("icc", "r2_marginal", "r2_conditional"),
    "variables": ("mean",),
    "variance": ("correlation", "share", "lag_correlation"),
}


def pool_summaries(pooled: Tables, copies: Sequence[Tables], confidence: float) -> Tables:
    """Return the pooled summary, with averages over the copies in place of the first copy's values.

    `pooled` has the pooled tests, but otherwise describes the first copy.
    """
    tables = {name: dict(table) for name, table in pooled.items()}
    for name, columns in _AVERAGED.items():
        for column in columns:
            if column in tables[name]:
                tables[name][column] = np.mean([_numbers(copy[name], column) for copy in copies], axis=0)
    fits = [copy["fit"] for copy in copies]
    tables["fit"]["singular"] = [any(fit["singular"][0] for fit in fits)]
    tables["fit"]["iterations"] = [max(fit["iterations"][0] for fit in fits)]
    tables["fit"]["n_copies"] = [len(copies)]
    tables["variance"] |= _pooled_variances([copy["variance"] for copy in copies])
    if "family_parameters" in tables:
        tables["family_parameters"] |= _pooled_parameters([copy["family_parameters"] for copy in copies], confidence)
    return tables


def _pooled_parameters(copies: Sequence[Table], confidence: float) -> Table:
    """Return the pooled estimates and tests. Values that were transformed back are not pooled."""
    pooled = rubins_rules([Estimates(*(_numbers(copy, name) for name in Estimates._fields)) for copy in copies])
    columns: Table = dict(pooled.columns(confidence))
    return columns | dict.fromkeys(("back_estimate", "back_lower", "back_upper"), np.nan * pooled.estimate)


def _pooled_variances(copies: Sequence[Table]) -> Table:
    no_df = np.full(len(copies[0]["kind"]), np.inf)
    pooled = rubins_rules(
        [Estimates(_numbers(copy, "estimate"), _numbers(copy, "std_error"), no_df) for copy in copies]
    )
    sd = np.sqrt(np.mean([_numbers(copy, "sd") ** 2 for copy in copies], axis=0))
    return {"estimate": pooled.estimate, "std_error": pooled.std_error, "sd": sd}


def _numbers(table: Table, column: str) -> Array:
    """Return the column as floats, with NaN for None."""
    return np.array(table[column], float)
