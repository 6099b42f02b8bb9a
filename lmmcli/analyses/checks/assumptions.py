"""Tests of the model's assumptions, each built to hold its level although residuals are correlated.

A residual that keeps the share 1 - h of its variance has squared correlations with all others that add up to at most
h / (1 - h). That bound inflates the variance of each statistic that is a sum over rows. docs/methods.md has the rest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmcli.analyses.checks.measures import Measures, covariates
from lmmcli.analyses.context import Context
from lmmcli.arrays import Array, groups_by_size, is_nested, renumber
from lmmcli.dataset.levels import Factor
from lmmcli.design.random import RandomEffect, grouping
from lmmcli.design.times import read_times
from lmmcli.engine.after.moments import neighbour_moments
from lmmcli.formula.terms import Variable
from lmmcli.inference.normality import normality
from lmmcli.linalg import eigen

_MOST_INFLATION = 4  # from one row: the bound grows without limit as a row comes to fit itself, and is then far off
_MOST_SHARED = 0.5  # of the variance of predicted effects; with few groups the correction would divide by zero
_FEWEST_ROWS = 8  # for a test of equal variance
_STRETCH = 50  # rows of a long series that are taken together where R is diagonal, to keep the blocks of P small
# Below each of these, a quantity is rounding error.
_NO_SPREAD = 1e-12  # a sum of squares of standardised values
_CONSTANT_FIT = 1e-20  # the sum of squares of the centred fitted values, as a share of that of the response
_ALREADY_FITTED = 1e-9  # the share of an added column that the model leaves unexplained
_NO_NEIGHBOURS = 1e-6  # the variance of a sum of products of standardised residuals
_NO_OTHER_RESIDUALS = 1e-9  # what remains of their sum of squares without the largest


class Check(NamedTuple):
    name: str
    of: str | None
    statistic: float
    p: float
    message: str  # what it means if it is flagged


def _normality(context: Context, measures: Measures) -> Iterator[Check]:
    known = ~np.isnan(measures.rows.standard)
    # Skewness and kurtosis feel cubes and fourth powers of the correlations. Both the bound and its square bound those.
    bound = np.maximum(1 / measures.rows.retained[known] - 1, 0)
    excess = np.minimum(np.minimum(bound, bound**2), _MOST_INFLATION)
    z, p, shape = normality(measures.rows.standard[known], 1 + _mean(excess))
    yield Check("normality", None, z, p, f"The residuals are {shape}. Look for outliers, or transform the response.")


def _mean(values: Array) -> float:
    """Zero if there are none."""
    return values.sum() / max(len(values), 1)


def _equal_variance(context: Context, measures: Measures) -> Iterator[Check]:
    """Score tests on the size of each residual, as |residual|^(2/3), which is close to normal."""
    known = ~np.isnan(measures.rows.standard)
    sizes = np.abs(measures.rows.standard[known]) ** (2 / 3)
    sizes -= _mean(sizes)
    variance = np.nan  # of one size, inflated
    if len(sizes) >= _FEWEST_ROWS and sizes @ sizes > _NO_SPREAD:
        variance = sizes @ sizes / measures.rows.retained[known].sum()
    yield _spread_against_fit(measures.fitted[known], context.observed, sizes, variance)
    for variable, value in context.design.values.items():
        if isinstance(value, Factor):
            yield _spread_between_levels(variable, value._replace(codes=value.codes[known]), sizes, variance)


def _spread_against_fit(fitted: Array, observed: Array, sizes: Array, variance: float) -> Check:
    x = fitted - _mean(fitted)
    varies = x @ x > _CONSTANT_FIT * (observed @ observed)
    statistic = float((x @ sizes) ** 2 / (x @ x) / variance) if varies else np.nan
    if x @ sizes > 0:
        message = "The residual spread grows with the fitted value. Try log() or sqrt() of the response."
    else:
        message = "The residual spread shrinks as the fitted value grows. Try a transform, or `weights`."
    return Check("equal_variance", "fitted", statistic, special.chdtrc(1, statistic), message)


def _spread_between_levels(variable: Variable, factor: Factor, sizes: Array, variance: float) -> Check:
    codes, present = renumber(factor.codes, factor.size)
    if len(present) < 2:
        return Check("equal_variance", variable.label, np.nan, np.nan, "")
    counts = np.bincount(codes)
    means = np.bincount(codes, sizes) / counts
    statistic = float(means**2 @ counts / variance)
    widest = factor.levels[present[means.argmax()]]
    message = (
        f"The residual spread differs by {variable.label}, and is widest for {widest}. "
        f"Try `residual: {{by: {variable.names[0]}}}`."
    )
    return Check("equal_variance", variable.label, statistic, special.chdtrc(len(present) - 1, statistic), message)


def _linearity(context: Context, measures: Measures) -> Iterator[Check]:
    """The score test for adding the square and cube of a covariate: with A those columns, y'PA (A'PA)^- A'Py."""
    projector = measures.projector
    for name in covariates(context):
        x = _as_modelled(context, name)
        x = (x - x.mean()) / (x.std() or 1)
        added = measures.model.weighted(np.array([x * x, x * x * x]))
        variances, directions = eigen(projector.project(added) @ added.T)
        is_new = variances > _ALREADY_FITTED * (projector.solve(added) * added).sum()
        scores = added @ projector.a @ directions[:, is_new]
        statistic = (scores**2 / variances[is_new]).sum() if is_new.any() else np.nan
        message = f"The residuals curve with {name}. Try poly({name}, 2), a transform, or {name} as a factor."
        yield Check("linearity", name, statistic, special.chdtrc(is_new.sum(), statistic), message)


def _as_modelled(context: Context, name: str) -> Array:
    """A covariate on the scale on which it enters the model, such as its log, if there is just one."""
    forms = [
        value
        for variable, value in context.design.values.items()
        if variable.names == [name] and not isinstance(value, Factor)
    ]
    return forms[0][0] if len(forms) == 1 else context.frame.numbers(name)


def _autocorrelation(context: Context, measures: Measures) -> Iterator[Check]:
    """The sum of products of neighbouring whitened residuals, against its mean and variance under the model."""
    indices = _series_in_time(context, measures)
    if indices is None:
        return
    mean, variance = neighbour_moments(measures.projector, indices)
    r = measures.rows.normalized
    excess = 2 * sum((r[index[1:]] * r[index[:-1]]).sum() for index in indices) - mean
    z = excess / np.sqrt(variance) if variance > _NO_NEIGHBOURS else np.nan
    ignores_order = context.candidate.residual.structure in ("independent", "cs")
    message = (
        f"Residuals at neighbouring times are {'more' if z > 0 else 'less'} alike than the model allows. "
        f"Try {'ar1' if ignores_order else 'toeplitz or unstructured'} under `residual`."
    )
    yield Check("autocorrelation", None, z, 2 * special.ndtr(-abs(z)), message)


def _series_in_time(context: Context, measures: Measures) -> list[Array] | None:
    """The rows of each subject in the order of time, as (k, m) arrays. None if the model knows of no such order."""
    frame = context.frame
    pattern = context.candidate.residual
    if not pattern.time or pattern.sum or pattern.product or pattern.coordinates:  # those whiten in another order
        return None
    times = read_times(frame, pattern.time).codes
    longest = _STRETCH
    if measures.model.residual.subject:
        codes, size = measures.model.residual.subject
        longest = frame.n
    elif group := context.residual_subject or context.subject:
        codes, size = grouping(frame, group)
    elif len(np.unique(times)) == frame.n:  # all rows are one series
        codes = np.zeros(frame.n, np.intp)
        size = 1
    else:
        return None
    indices = []
    for index in groups_by_size(codes, size, times):
        indices += [index[start : start + longest] for start in range(0, len(index) - 1, longest)]
    return indices


def _outliers(context: Context, measures: Measures) -> Iterator[Check]:
    """The largest studentized residual, as a t with its own row left out of the variance, adjusted by Bonferroni."""
    sizes = np.abs(np.nan_to_num(measures.rows.studentized))
    row = int(sizes.argmax())
    largest = sizes[row]
    df = measures.model.n - measures.model.p
    t = largest * np.sqrt((df - 1) / max(df - largest**2, _NO_OTHER_RESIDUALS))
    p = np.minimum(len(sizes) * 2 * special.stdtr(df - 1, -t), 1)
    message = (
        f"The value in {measures.row_label(row)} lies {largest:.1f} SDs from its fit. "
        "Check it; `--table residuals` lists all rows."
    )
    yield Check("outliers", None, largest, p, message)


def _outlying_subjects(context: Context, measures: Measures) -> Iterator[Check]:
    subjects = measures.subjects
    if subjects is None:
        return
    p = special.chdtrc(subjects.counts, subjects.mahalanobis)
    worst = int(np.lexsort((-subjects.mahalanobis, p))[0])  # the distance decides where several p are zero
    message = f"{subjects.name} {measures.subject_labels[worst]} is far from what the model expects. Check its rows."
    yield Check("outlying_subjects", None, subjects.mahalanobis[worst], min(1, subjects.size * p[worst]), message)


def _random_effect_normality(context: Context, measures: Measures) -> Iterator[Check]:
    for prediction in measures.predictions:
        effect = prediction.effect
        if effect.kinship:  # relatives' predictions are too strongly correlated for this test
            continue
        inflation = _inflation_among_siblings(effect, measures.model.effects)
        for name, estimate, spread in zip(effect.names, prediction.estimate, prediction.spread):
            z, p, shape = normality(estimate[spread > 0] / spread[spread > 0], inflation)
            message = f"These effects are {shape}. Look for an outlying group or a missing fixed effect."
            yield Check("random_effect_normality", f"{name} | {prediction.group}", z, p, message)


def _inflation_among_siblings(effect: RandomEffect, effects: list[RandomEffect]) -> float:
    """Predictions are correlated through the grand mean, and through each outer group that they share."""
    n_outer_groups = sum(
        other.size
        for other in effects
        if other.size < effect.size and is_nested(effect.codes, effect.size, other.codes)
    )
    return 1 / (1 - min(_MOST_SHARED, (n_outer_groups + 1) / effect.size))


CHECKS = (
    _normality,
    _equal_variance,
    _linearity,
    _autocorrelation,
    _outliers,
    _outlying_subjects,
    _random_effect_normality,
)
