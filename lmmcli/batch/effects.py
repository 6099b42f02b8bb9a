"""The size of a term's effect, from a result's LS-means, so that responses can be set side by side."""

import math
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.means.anova import ANOVA
from lmmcli.analyses.means.lsmeans.tables import LSMEANS
from lmmcli.analyses.summary.tables import COEFFICIENTS, VARIABLES, VARIANCE
from lmmcli.arrays import Array
from lmmcli.batch.results import Result
from lmmcli.tables import records


class Effects(NamedTuple):
    """The LS-means of a term, less the grand mean and the effects of the terms that it contains."""

    values: Array  # with an axis for each factor
    levels: list[list[str]]  # along each axis


class Size(NamedTuple):
    measure: str  # in words
    value: float


def pure_effects(result: Result) -> dict[str, Effects]:
    """Return the effects of each tested term that has a mean for every combination of its levels.

    Means within a slice do not count.
    """
    by_term: dict[str, dict[str, dict[str, Any]]] = {}
    for row in records(result.tables.get(LSMEANS.name, {})):
        if row["level"] and not (row["by"] or row["at"] or row["slope"] or row.get("category")):
            by_term.setdefault(row["term"], {}).setdefault(row["level"], row)
    term_df = {row["term"]: row["num_df"] for row in records(result.tables.get(ANOVA.name, {}))}
    found = {}
    for term, rows in by_term.items():
        effects = _centred(list(rows.values()))
        # The df differ if `at` picked some of the levels, or if the model lacks a term that this one contains.
        if effects and math.prod(size - 1 for size in effects.values.shape) == term_df.get(term):
            found[term] = effects
    return found


def _centred(rows: list[dict[str, Any]]) -> Effects | None:
    factors = list(rows[0]["cell"])
    levels = [list(dict.fromkeys(row["cell"][factor] for row in rows)) for factor in factors]
    shape = [len(names) for names in levels]
    means = np.array([row["estimate"] for row in rows], float)
    if len(rows) != math.prod(shape) or min(shape) < 2 or np.isnan(means).any():
        return None
    values = means.reshape(shape)  # the first factor varies slowest
    for axis in range(values.ndim):
        values = values - values.mean(axis=axis, keepdims=True)
    return Effects(values, levels)


def term_sizes(result: Result) -> dict[str, Size]:
    """Return one number for each term with pure effects, and for each covariate.

    A covariate's number is the coefficient that has the term's name.
    """
    references = {row["name"]: row["reference"] for row in records(result.tables.get(VARIABLES.name, {}))}
    coefficients = records(result.tables.get(COEFFICIENTS.name, {}))
    sizes = {row["term"]: Size("Coefficient", row["estimate"]) for row in coefficients}
    return sizes | {term: _size(effects, references.get(term)) for term, effects in pure_effects(result).items()}


def _size(effects: Effects, reference: str | None) -> Size:
    """Return one number for the size of a term's effects.

    Only two levels have a difference with a sign. It is taken from the reference level.
    """
    if effects.values.shape != (2,):
        measure = "Range of the LS-means" if effects.values.ndim == 1 else "Range of the interaction effects"
        return Size(measure, float(np.ptp(effects.values)))
    (levels,) = effects.levels
    base, other = (1, 0) if levels[1] == reference else (0, 1)
    difference = float(effects.values[other] - effects.values[base])
    return Size(f"Difference of LS-means, {levels[other]} - {levels[base]}", difference)


def d_tilde(result: Result) -> dict[str, float]:
    """Return, for each term, the root mean square of the differences between its pure effects, over the residual SD.

    This is the estimate of the R package SensMixed. It needs residuals that are independent with one variance.
    """
    residual = [row for row in records(result.tables.get(VARIANCE.name, {})) if row["group"] == "Residual"]
    if len(residual) != 1 or not residual[0]["sd"] > 0:
        return {}
    sizes = {}
    for term, effects in pure_effects(result).items():
        mean_square_difference = 2 * effects.values.var(ddof=1)  # over all pairs
        sizes[term] = math.sqrt(mean_square_difference) / residual[0]["sd"]
    return sizes
