"""Tests of the model's assumptions, each built to hold its level although residuals are correlated.

A residual that keeps the share 1 - h of its variance has squared correlations with all others that add up to at most
h / (1 - h). That bound inflates the variance of each statistic that is a sum over rows. docs/methods.md has the rest.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special

from lmmcli.analyses.checks import cures
from lmmcli.analyses.checks.check import Check, MemberIndex
from lmmcli.analyses.checks.measures import Measures, covariates
from lmmcli.analyses.context import Context
from lmmcli.arrays import Array, apply, each, groups_by_size, is_nested, sum_of_known, sums_by
from lmmcli.dataset.levels import Factor
from lmmcli.design.random.effects import RandomEffect, grouping
from lmmcli.design.times import read_times
from lmmcli.engine import MixedFit
from lmmcli.engine.gaussian.after.moments import neighbour_moments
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


def _normality(context: Context, measures: Measures) -> Iterator[Check]:
    # Skewness and kurtosis feel cubes and fourth powers of the correlations. Both the bound and its square bound those.
    bound = np.maximum(1 / measures.rows.retained - 1, 0)
    excess = np.minimum(np.minimum(bound, bound**2), _MOST_INFLATION)
    z, p, shape = normality(measures.rows.standard, 1 + _mean(excess))

    def message(member: MemberIndex) -> str:
        return f"The residuals are {shape[member]}. {cures.for_shape(context)}"

    yield Check("normality", None, z, p, message)


def _mean(values: Array) -> Array:
    """Return the mean along the last axis, skipping NaNs, or 0 if all are NaN."""
    return sum_of_known(values) / np.maximum(np.count_nonzero(~np.isnan(values), axis=-1), 1)


def _centred(values: Array, known: Array) -> Array:
    """Return the known values less their mean, with 0 in place of the others."""
    return np.where(known, values - each(_mean(np.where(known, values, np.nan))), 0)


def _equal_variance(context: Context, measures: Measures) -> Iterator[Check]:
    """Yield score tests on the size of each residual, as |residual|^(2/3), which is close to normal."""
    known = ~np.isnan(measures.rows.standard)
    sizes = _centred(np.cbrt(measures.rows.standard) ** 2, known)
    squares = np.vecdot(sizes, sizes)
    is_enough = (np.count_nonzero(known, axis=-1) >= _FEWEST_ROWS) & (squares > _NO_SPREAD)
    variance = np.where(is_enough, squares / sum_of_known(measures.rows.retained), np.nan)  # of one size, inflated
    yield _spread_against_fit(context, _centred(measures.fitted, known), sizes, variance)
    for variable, value in context.design.values.items():
        if isinstance(value, Factor):
            yield _spread_between_levels(context, variable, value, known, sizes, variance)


def _spread_against_fit(context: Context, x: Array, sizes: Array, variance: Array) -> Check:
    """Return the score test of the residuals' sizes against x, the centred fitted values."""
    squares, products = np.vecdot(x, x), np.vecdot(x, sizes)
    varies = squares > _CONSTANT_FIT * sum_of_known(context.observed**2)
    statistic = np.where(varies, products**2 / squares / variance, np.nan)

    def message(member: MemberIndex) -> str:
        grows = bool(products[member] > 0)
        change = "grows with the fitted value" if grows else "shrinks as the fitted value grows"
        return f"The residual spread {change}. {cures.for_spread_against_fit(context, context.observed[member], grows)}"

    return Check("equal_variance", "fitted", statistic, special.chdtrc(1, statistic), message)


def _spread_between_levels(
    context: Context, variable: Variable, factor: Factor, known: Array, sizes: Array, variance: Array
) -> Check:
    counts = sums_by(factor.codes, factor.size, known)
    means = np.where(counts > 0, sums_by(factor.codes, factor.size, sizes) / counts, np.nan)
    df = np.count_nonzero(counts, axis=-1) - 1
    statistic = np.where(df > 0, sum_of_known(means**2 * counts) / variance, np.nan)

    def message(member: MemberIndex) -> str:
        return (
            f"The residual spread differs by {variable.label}, and is widest for "
            f"{factor.levels[int(np.nanargmax(means[member]))]}. {cures.for_spread_between_levels(context, variable)}"
        )

    return Check("equal_variance", variable.label, statistic, special.chdtrc(df, statistic), message)


def _linearity(context: Context, measures: Measures) -> Iterator[Check]:
    """Yield the score test for adding the square and cube of a covariate: with A those columns, y'PA (A'PA)^- A'Py."""
    projector = measures.projector
    for name in covariates(context):
        x = _centred(_as_modelled(context, name), ~np.isnan(context.observed))
        sd = np.sqrt(np.vecdot(x, x) / measures.fit.n_rows)
        x /= each(np.where(sd > 0, sd, 1))
        added = measures.model.weighted(np.stack([x * x, x * x * x], axis=-2))
        variances, directions = eigen(projector.project(added) @ added.mT)
        is_new = variances > _ALREADY_FITTED * each((projector.solve(added) * added).sum(axis=(-2, -1)))
        scores = apply(directions.mT, apply(added, projector.a))
        statistic = np.where(is_new.any(axis=-1), (scores**2 / variances).sum(axis=-1, where=is_new), np.nan)
        message = f"The residuals curve with {name}. {cures.for_curvature(context, name)}"
        yield Check("linearity", name, statistic, special.chdtrc(is_new.sum(axis=-1), statistic), _always(message))


def _always(message: str) -> Callable[[MemberIndex], str]:
    return lambda member: message


def _as_modelled(context: Context, name: str) -> Array:
    """Return a covariate on the scale on which it enters the model, such as its log, if there is just one."""
    forms = [
        value
        for variable, value in context.design.values.items()
        if variable.names == [name] and not isinstance(value, Factor)
    ]
    return forms[0][0] if len(forms) == 1 else context.frame.numbers(name)


def _autocorrelation(context: Context, measures: Measures) -> Iterator[Check]:
    """Yield the sum of products of neighbouring whitened residuals, against its mean and variance under the model."""
    indices = _series_in_time(context, measures)
    if indices is None:
        return
    mean, variance = neighbour_moments(measures.projector, indices)
    r = measures.rows.normalized
    excess = 2 * sum((r[index[1:]] * r[index[:-1]]).sum() for index in indices) - mean
    z = excess / np.sqrt(variance) if variance > _NO_NEIGHBOURS else np.nan
    found = f"Residuals at neighbouring times are {'more' if z > 0 else 'less'} alike than the model allows."
    message = f"{found} {cures.for_autocorrelation(context)}"
    yield Check("autocorrelation", None, z, 2 * special.ndtr(-abs(z)), _always(message))


def _series_in_time(context: Context, measures: Measures) -> list[Array] | None:
    """Return the rows of each subject in the order of time, as (k, m) arrays.

    None if the model knows of no such order.
    """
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
    """Yield the check of the largest studentized residual.

    It is a t with its own row left out of the variance, adjusted by Bonferroni.
    """
    sizes = np.abs(np.nan_to_num(measures.rows.studentized))
    largest = sizes.max(axis=-1)
    n = measures.fit.n_rows
    df = n - measures.model.p
    t = largest * np.sqrt((df - 1) / np.maximum(df - largest**2, _NO_OTHER_RESIDUALS))
    p = np.minimum(n * 2 * special.stdtr(df - 1, -t), 1)

    def message(member: MemberIndex) -> str:
        row = measures.row_label(int(sizes[member].argmax()), member)
        found = f"The value in {row} lies {largest[member]:.1f} SDs from its fit."
        return f"{found} Check it; `--table residuals` lists all rows."

    yield Check("outliers", None, largest, p, message)


def _outlying_subjects(context: Context, measures: Measures) -> Iterator[Check]:
    subjects = measures.subjects
    if subjects is None:
        return
    p = np.where(subjects.counts > 0, special.chdtrc(subjects.counts, subjects.mahalanobis), np.inf)
    worst = np.lexsort((-subjects.mahalanobis, p))[..., :1]  # the distance decides where several p are zero
    distance = np.take_along_axis(subjects.mahalanobis, worst, -1)[..., 0]
    adjusted = np.minimum(1, np.count_nonzero(subjects.counts, axis=-1) * p.min(axis=-1))

    def message(member: MemberIndex) -> str:
        label = measures.subject_labels[worst[member].item()]
        return f"{subjects.name} {label} is far from what the model expects. Check its rows."

    yield Check("outlying_subjects", None, distance, adjusted, message)


def _random_effect_normality(context: Context, measures: Measures) -> Iterator[Check]:
    def message(shape: Array, member: MemberIndex) -> str:
        return f"These effects are {shape[member]}. Look for an outlying group or a missing fixed effect."

    for prediction in measures.predictions:
        effect = prediction.effect
        if effect.kinship:  # relatives' predictions are too strongly correlated for this test
            continue
        inflation = _inflation_among_siblings(effect, measures.fit)
        standard = prediction.estimate / np.where(prediction.spread > 0, prediction.spread, np.nan)
        for column, name in enumerate(effect.names):
            z, p, shape = normality(standard[..., column, :], inflation)
            yield Check("random_effect_normality", f"{name} | {prediction.group}", z, p, partial(message, shape))


def _inflation_among_siblings(effect: RandomEffect, fit: MixedFit) -> Array:
    """Return the factor by which this effect's predictions count as fewer independent values.

    Predictions are correlated through the grand mean, and through each outer group that they share.
    """
    n_groups = fit.n_groups(effect.codes, effect.size)
    n_outer_groups = np.zeros_like(n_groups)
    for other in fit.model.effects:
        if is_nested(effect.codes, effect.size, other.codes):
            count = fit.n_groups(other.codes, other.size)
            n_outer_groups += np.where(count < n_groups, count, 0)
    return 1 / (1 - np.minimum(_MOST_SHARED, (n_outer_groups + 1) / n_groups))


CHECKS = (
    _normality,
    _equal_variance,
    _linearity,
    _autocorrelation,
    _outliers,
    _outlying_subjects,
    _random_effect_normality,
)
