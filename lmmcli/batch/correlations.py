"""The table `response_correlations`."""

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array
from lmmcli.batch.job import prepare
from lmmcli.errors import LmmError, SpecError
from lmmcli.study.study import Study
from lmmcli.tables import Table


def require_few_correlations(study: Study) -> None:
    n_responses = len(study.responses)
    n_pairs = n_responses * (n_responses - 1) // 2
    if n_pairs > limits.TABLE_ROWS:
        message = f"{n_responses:,} responses make {n_pairs:,} pairs; the limit is {limits.TABLE_ROWS:,}. Use fewer."
        raise SpecError(message, "analyses", "response_correlations")


def response_correlations(study: Study) -> Table:
    """Return Pearson's correlation of each pair of responses, as transformed, over the rows that both analyses use."""
    correlation, n = _pairwise_correlations(_observed(study))
    first, second = np.triu_indices(len(study.responses), 1)
    labels = np.array([response.label for response in study.responses], object)
    return {
        "response": labels[first],
        "response2": labels[second],
        "correlation": correlation[first, second].clip(-1, 1),
        "n": n[first, second].astype(int),
    }


def _observed(study: Study) -> Array:
    """Return the values as (responses, rows), with NaN in the rows that a response's analyses leave out."""
    Y = np.full((len(study.responses), len(study.variables.data)), np.nan)
    for values, response in zip(Y, study.responses):
        for group in study.groups:
            try:
                prepared = prepare(study, response, group)
            except LmmError:  # its result has failed, and says why
                continue
            values[study.pool(group).in_study(prepared.designs.frame.rows)] = (
                prepared.observed / prepared.designs.outcomes.trials
            )
    return Y


def _pairwise_correlations(Y: Array) -> tuple[Array, Array]:
    """Return the correlations of the rows of Y, each pair over the columns that both have, and the numbers of those."""
    known = (~np.isnan(Y)).astype(float)
    with np.errstate(all="ignore"):
        means = np.nansum(Y, axis=1, keepdims=True) / known.sum(axis=1, keepdims=True)
        centred = np.nan_to_num(Y - means)  # so that the differences of sums below lose few digits
        # Entry (i, j) of each matrix is a sum for response i, over the columns that j has too.
        n = known @ known.T
        sums = centred @ known.T
        squares = (centred * centred) @ known.T - sums**2 / n
        products = centred @ centred.T - sums * sums.T / n
        return products / np.sqrt(squares * squares.T), n
