"""What to try when a check is flagged. Each cure is one that the spec does not have yet, and that can be written."""

import numpy as np

from lmmcli.analyses.context import Outline
from lmmcli.arrays import Array
from lmmcli.formula.terms import Variable


def for_shape(outline: Outline) -> str:
    transform = "transform the response" if outline.response.node.kind == "name" else "try another transform"
    return f"Look for outliers, or {transform}."


def for_spread_against_fit(outline: Outline, observed: Array, grows: bool) -> str:
    """Return a sentence of advice for a spread that changes with the fitted value.

    `observed` may have NaN in its gaps.
    """
    lowest = np.nanmin(observed)
    cures = []
    if outline.response.node.kind != "name":
        cures.append("another transform of the response")
    elif grows and lowest >= 0:
        cures.append("log() or sqrt() of the response" if lowest > 0 else "sqrt() or log1p() of the response")
    if outline.candidate.residual.follows_fit:
        cures.append("a variance that follows a covariate or a factor")
    else:
        cures.append("`residual: {variance: {exponential: fitted}}`")
    return f"Try {', or '.join(cures)}."


def for_spread_between_levels(outline: Outline, factor: Variable) -> str:
    pattern = outline.candidate.residual
    is_column = factor.node.kind == "name" or factor.makes_factor
    has_own_variances = any(column.name in factor.names and column.role == "group" for column in pattern.columns())
    if has_own_variances or not is_column:
        return "Look for outliers there."
    if pattern.time in factor.names:
        has_them = pattern.has_variance_per_time
        return "Look for outliers there." if has_them else "Try `heterogeneous: true` under `residual`."
    if pattern.correlated and not pattern.variance:  # `by` would cut the correlations between its levels
        return f"Try `variance: {{levels: {factor.label}}}` under `residual`."
    if pattern.by:
        return f"Try adding {factor.label} to `residual.by`."
    return f"Try `residual: {{by: {factor.label}}}`."


def for_curvature(outline: Outline, name: str) -> str:
    forms = [variable for variable in outline.design.coding.shapes if name in variable.names]
    if len(forms) == 1 and forms[0].node.kind == "name":
        return f"Try poly({forms[0].code}, 2), a transform, or {name} as a factor."
    code = Variable.named(name).code
    return f"Try a more flexible curve, such as ns({code}, df = 6), or {name} as a factor."


def for_autocorrelation(outline: Outline) -> str:
    structure = outline.candidate.residual.structure
    if structure in ("independent", "cs"):
        return "Try ar1 under `residual`."
    if structure == "unstructured":
        return "Look for a trend in time, or groups with different correlations, that the model lacks."
    return f"Try {'unstructured' if structure == 'toeplitz' else 'toeplitz or unstructured'} under `residual`."
