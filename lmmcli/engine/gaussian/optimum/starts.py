"""Starts for a search beyond the nearest optimum."""

from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from lmmcli.arrays import Array, each
from lmmcli.covariance.linear import Entrywise
from lmmcli.covariance.parameter import Kind
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.optimum.factors import other_factors
from lmmcli.engine.model import Model
from lmmcli.engine.search.feasible import feasible
from lmmcli.engine.search.newton import Minimum, dormant, minimise
from lmmcli.engine.search.optimize import FLOOR
from lmmcli.engine.space import Space
from lmmcli.linalg import positive_inverse

_Objective = Callable[[Array], Derivatives]
Ladders = dict[int, tuple[float, ...]]  # for some positions in theta, the other starts of that parameter

# A second optimum needs few data. These counts are well above any at which simulations have shown one.
_FEW_ROWS = 150  # residual df, for the shape of one structure
_FEW_ROWS_BESIDE_G = 2_000  # rows, for telling a G from a correlated R
_FEW_LEVELS = 100  # of a random term, for the shape of its G
_FEW_ROWS_FOR_VARIANCE = 25  # rows that have a variance of their own
_MOST_VARIANCES = 12  # each costs a search or two, and among many no single one decides the fit
_VAGUE = 0.2  # the standard error of an ARMA coefficient, above which the two polynomials nearly cancel
_SMALL_FIELD = 2e8  # rows times the square of a block's rows, up to which a search from every range is cheap
_PROMISING = 10.0  # in -2l: a dip in a scan that is further above the best cannot hide a better optimum
_SMALL = 0.01  # of a variance's usual start
_ON_BOUND = 1e-4  # of an ARMA coefficient: with no slope at its bound, a search stops just short of it
_OFF_BOUND = 0.85  # of an ARMA coefficient on its bound: far enough for a slope, near enough to stay on that hill
_BESIDE_BOUND = 0.02  # in the arcsine of a partial autocorrelation: that is above 0.9998
_NO_EFFECT = 1e-9  # about the degrees of freedom that a parameter rests on, beside a variance of zero
_FEW_GROUPS = 15  # for each parameter of a G. With more, no second optimum has been seen
_SINGULAR = 1e-8  # of the largest variance
_RANDOM_STARTS = 6  # about one such fit in 1,000 has a better optimum than the first that is found

# The scan of a G whose groups are uneven. Its sizes are multiples of the usual start.
_FEW_UNEVEN_LEVELS = 30
_UNEVEN = 5  # the rows of the largest group over those of the smallest
_SMALL_GROUP = 5  # rows. The mean of a larger one is too precise to be explained away
_SMALLEST_G, _LARGEST_G = 0.02, 20.0
_STEPS_OF_FREE_R = 7
_STEPS_OF_KNOWN_R = 20  # its range is wider by that of the groups' precisions


class _Rung(NamedTuple):
    """The best point at one range, with -2l and its slope in the range."""

    theta: Array
    value: float
    slope: float


def other_starts(best: Minimum[Derivatives], variance: float) -> Iterator[Array]:
    """Further starts, where a second optimum is plausible."""
    objective = best.point.at
    model = best.point.plan.model
    yield from _other_shapes(best, objective, variance)
    yield from _other_shares(best, variance)
    yield from _revivals(best)
    yield from _for_arma_on_bound(best, variance)
    yield from other_factors(model, best.point.theta, variance)
    yield from _other_variances(model, variance)
    yield from _other_sizes_of_G(best, objective, variance)
    yield from _for_singular_G(best, variance)


def _other_shapes(best: Minimum[Derivatives], objective: _Objective, variance: float) -> Iterator[Array]:
    """Each parameter's `other_starts`, taken by all such parameters at once.

    The first of those lets R do the work of a random term. The others are for few data, and for an estimate on its
    bound: at a correlation of zero, only the shortest lags give the likelihood a slope.
    """
    model = best.point.plan.model
    space = model.space
    ladders = _ladders(space)
    if not ladders:
        return
    ranges = [i for i in ladders if space.parameters[i].kind == "range"]
    starts = _on_each_rung(space.start(variance), ladders)
    if model.effects and model.n < _FEW_ROWS_BESIDE_G:
        yield space.with_G_scaled(starts[0], _SMALL)
    on_bound = any(best.point.theta[i] in (space.lower[i], space.upper[i]) for i in ladders)
    kinds = {space.parameters[i].kind for i in ladders}
    if on_bound or not best.converged or _has_few_data(best.point, kinds):
        if len(ladders) == len(ranges) == 1 and not space.has_corners.any():
            yield from _valleys(objective, starts, ranges[0], space, variance)
        else:
            yield from (_onto_ridge(objective, start, space, variance) for start in starts)
        return
    if "coefficient" in kinds:  # however many the data, an ARMA process may be best as a stand-in for a random term
        yield starts[0]
    for i in ranges:
        yield from _dips(best, objective, i, ladders[i])


def _ladders(space: Space) -> Ladders:
    return {i: p.other_starts for i, p in enumerate(space.parameters) if p.other_starts and not space.is_held[i]}


def _on_each_rung(theta: Array, ladders: Ladders) -> list[Array]:
    """Copies of theta, in which these parameters take their other starts together."""
    starts = [theta.copy() for _ in range(max(map(len, ladders.values()), default=0))]
    for rung, start in enumerate(starts):
        for i, ladder in ladders.items():
            start[i] = ladder[rung % len(ladder)]
    return starts


def _settled(objective: _Objective, theta: Array, held: Array, space: Space, variance: float) -> Derivatives | None:
    """The best point near theta with these parameters held, or None if there is no covariance matrix at theta."""
    try:
        return minimise(objective(feasible(space, theta)), FLOOR * variance, space.is_held | held).point
    except np.linalg.LinAlgError:
        return None


def _valleys(objective: _Objective, starts: list[Array], position: int, space: Space, variance: float) -> list[Array]:
    """Return those starts, which differ in one range, from which a search would not just pass through the next.

    Towards an endless range the variance grows with it, and a search creeps along that curved ridge for a hundred
    iterations. With the range held it takes a few, so the longest range of all is a start too.
    """
    endless = starts[0].copy()
    endless[position] = space.upper[position]
    held = np.arange(space.size) == position
    rungs = []
    for start in sorted([*starts, endless], key=lambda theta: theta[position]):
        if point := _settled(objective, start, held, space, variance):
            rungs.append(_Rung(point.theta, point.value, point.gradient[position]))
    kept = []
    for i, rung in enumerate(rungs):
        downhill = i + 1 if rung.slope < 0 else i - 1
        if 0 <= downhill < len(rungs):
            following = rungs[downhill]
            if following.value < rung.value and following.slope * rung.slope > 0:
                continue
        kept.append(rung.theta)
    return kept


def _onto_ridge(objective: _Objective, start: Array, space: Space, variance: float) -> Array:
    """Return the start moved onto the ridge beside an autoregression's bound, along which a search creeps."""
    is_coefficient = space.is_of_kind("coefficient")
    beside_bound = is_coefficient & (space.upper - start < _BESIDE_BOUND)
    point = _settled(objective, start, beside_bound, space, variance) if beside_bound.any() else None
    return point.theta if point else start


def _revivals(best: Minimum[Derivatives]) -> Iterator[Array]:
    """A variance of zero is an optimum only for the correlations that the search happened to leave beside it.

    Where others do not revive it either, a search ends at once.
    """
    point = best.point
    ladders = _ladders(point.plan.model.space)
    if ladders and (point.theta[point.plan.model.space.degree > 0] == 0).any():
        is_dormant = dormant(point.space, point.theta, point.average, _NO_EFFECT)
        yield from _on_each_rung(point.theta, {i: ladder for i, ladder in ladders.items() if is_dormant[i]})


def _for_arma_on_bound(best: Minimum[Derivatives], variance: float) -> Iterator[Array]:
    """A moving average at the edge of invertibility has no slope there, whether that is an optimum or not.

    And beside the bound of an autoregression the ridge is so narrow that a search creeps, unless it keeps to the bound.
    """
    space, theta = best.point.plan.model.space, best.point.theta
    is_coefficient = space.is_of_kind("coefficient")
    room = np.minimum(theta - space.lower, space.upper - theta)
    on_bound = is_coefficient & (room < _ON_BOUND) & ~space.is_held
    if not on_bound.any():
        return
    yield np.where(on_bound, _OFF_BOUND * theta, theta)
    if not best.converged:
        yield minimise(best.point, FLOOR * variance, space.is_held | on_bound).point.theta


def _has_few_data(point: Derivatives, kinds: set[Kind]) -> bool:
    """Return whether data are few for parameters of these kinds. Ranges and ARMA coefficients need more."""
    model = point.plan.model
    if "range" in kinds:
        return model.n * point.plan.largest_block**2 < _SMALL_FIELD
    if "coefficient" in kinds:
        is_coefficient = [parameter.kind == "coefficient" for parameter in model.space.parameters]
        variances = 2 * positive_inverse(point.average).diagonal()
        if variances[is_coefficient].max() > _VAGUE**2:
            return True
    shaped = [effect for effect in model.effects if any(p.other_starts for p in effect.structure.parameters)]
    return model.n - model.p < _FEW_ROWS or any(len(effect.levels) < _FEW_LEVELS for effect in shaped)


def _dips(
    best: Minimum[Derivatives], objective: _Objective, position: int, ladder: tuple[float, ...]
) -> Iterator[Array]:
    """Scan one parameter with the others as they are, and give each dip that is not the known one."""
    space, known = best.point.plan.model.space, best.point.theta[position]
    rungs = sorted([known, *ladder])
    values, starts = [], []
    for rung in rungs:
        theta = best.point.theta.copy()
        theta[position] = rung
        value, scale = (best.point.value, 1.0) if rung == known else _at_best_scale(objective, theta)
        values.append(value)
        starts.append(theta * space.multipliers(scale))
    for rung, start, is_dip in zip(rungs, starts, promising_dips(np.array(values), best.point.value)):
        if is_dip and rung != known:
            yield start


def _at_best_scale(objective: _Objective, theta: Array) -> tuple[float, float]:
    """-2l at the best multiple of this V, and that multiple."""
    try:
        point = objective(theta)
    except np.linalg.LinAlgError:
        return np.inf, 1.0
    model = point.plan.model
    return profiled(point.value, point.distance, model.n - model.p if point.reml else model.n)


def profiled(value: Any, distance: Any, n: Any) -> tuple[Any, Any]:
    """Return -2l at the best multiple of V, and that multiple, from -2l and y'Py at V itself and their n contrasts."""
    scale = distance / n
    return value + n * np.log(scale) + n - distance, scale


def _other_shares(best: Minimum[Derivatives], variance: float) -> Iterator[Array]:
    """Give starts at which one part of a sum is next to nothing, as with few data it may turn out to be.

    A faint correlation can hardly be told from a nugget, so a fit that has lost one also tries each shape without it.
    """
    model = best.point.plan.model
    space = model.space
    parts = np.flatnonzero(space.is_variance & space.reaches_lower & ~space.in_G & ~space.is_held)
    if model.n - model.p >= _FEW_ROWS or not 1 < len(parts) <= _MOST_VARIANCES:
        return
    for position in parts:
        theta = space.start(variance)
        theta[position] *= _SMALL
        yield theta
    ladders = _ladders(space)
    is_lost = dormant(best.point.space, best.point.theta, best.point.average, _NO_EFFECT) | (
        best.point.theta == space.lower
    )
    if is_lost[list(ladders)].any():
        theta = best.point.theta.copy()
        theta[parts[0]] += theta[parts[-1]]
        theta[parts[-1]] = 0
        yield from _on_each_rung(theta, ladders)


def _other_variances(model: Model, variance: float) -> Iterator[Array]:
    """A few rows with a variance of their own may be taken as the precise ones, or as the noisy ones."""
    groups, space = model.residual.variance_groups, model.space
    if groups is None or groups.size > _MOST_VARIANCES:
        return
    if model.residual.subject or np.bincount(groups.codes).min() > _FEW_ROWS_FOR_VARIANCE:
        return
    for position in space.open_variances:
        theta = space.start(variance)
        theta[position] *= _SMALL
        yield theta
        if model.effects:
            yield space.with_G_scaled(theta, _SMALL**2)


def _other_sizes_of_G(best: Minimum[Derivatives], objective: _Objective, variance: float) -> Iterator[Array]:
    """Scan the size of each G that has uneven groups, and give each dip."""
    space = best.point.plan.model.space
    for scan in scans_of_G(best.point.plan.model, best.point.theta, variance):
        if space.is_held.any():
            values, scales = [_value_at(objective, theta) for theta in scan], [1.0] * len(scan)
        else:
            values, scales = map(list, zip(*(_at_best_scale(objective, theta) for theta in scan)))
        for i in np.flatnonzero(promising_dips(np.array(values), best.point.value)):
            yield scan[i] * space.multipliers(scales[i])


def scans_of_G(model: Model, theta: Array, variance: float | Array) -> Iterator[list[Array]]:
    """Yield, for each G in doubt, copies of the (..., parameters) theta in which it grows from zero.

    Where a few groups differ widely in precision, as the studies of a meta-analysis do, the precise ones may agree
    while the others do not. Each view then has an optimum.
    """
    space = model.space
    R_is_known = space.is_held[~space.in_G].all()
    for effect, z, (_, where) in zip(model.effects, model.z, model.G_parts):
        if len(effect.levels) >= (_FEW_LEVELS if R_is_known else _FEW_UNEVEN_LEVELS) or space.is_held[where].all():
            continue
        precisions = np.bincount(effect.codes, (z * z).mean(axis=0), effect.size)[effect.levels]
        precisions = precisions[precisions > 0]
        if R_is_known:
            sizes = np.geomspace(_SMALLEST_G / precisions.max(), _LARGEST_G / precisions.min(), _STEPS_OF_KNOWN_R)
            unit = np.maximum(variance, space.residual_variance(theta))
        elif _UNEVEN * precisions.min() <= precisions.max() and precisions.min() <= _SMALL_GROUP:
            sizes = np.geomspace(_SMALLEST_G, _LARGEST_G, _STEPS_OF_FREE_R)
            unit = space.residual_variance(theta)
        else:
            continue
        scan = [theta.copy() for _ in range(1 + len(sizes))]
        for scanned, size in zip(scan, [0.0, *sizes]):
            scanned[..., where] = space.start(size * unit)[..., where]
        yield scan


def promising_dips(values: Array, best_value: float | Array) -> Array:
    """Return which of the (steps, ...) values of -2l lie below both neighbours, and not far above the best."""
    beyond = np.full_like(values[:1], np.inf)
    padded = np.concatenate([beyond, values, beyond])
    return (values <= padded[:-2]) & (values <= padded[2:]) & (values < best_value + _PROMISING)


def _value_at(objective: _Objective, theta: Array) -> float:
    try:
        return objective(theta).value
    except np.linalg.LinAlgError:
        return np.inf


def _for_singular_G(best: Minimum[Derivatives], variance: float) -> Iterator[Array]:
    model = best.point.plan.model
    theta = best.point.theta if best.converged else model.space.with_G_scaled(best.point.theta, 0)  # all are in doubt
    yield from starts_for_singular_Gs(model.space, doubtful_Gs(model, theta), variance)


def doubtful_Gs(model: Model, theta: Array, count: Callable[[Array, int], Array] | None = None) -> Array:
    """A singular G with few groups for its size may be better still in another direction. Returns (..., effects).

    For a cohort, `count(codes, size)` gives the number of groups that each member has.
    """
    doubtful = np.zeros((*theta.shape[:-1], len(model.effects)), bool)
    for i, (effect, part) in enumerate(zip(model.effects, model.G_parts)):
        if isinstance(part.structure, Entrywise) and part.structure.size > 1:
            n_groups = count(effect.codes, effect.size) if count else len(effect.levels)
            d = part.eigenvalues(theta)
            is_singular = d[..., 0] < _SINGULAR * np.maximum(d[..., -1], model.space.residual_variance(theta))
            doubtful[..., i] = is_singular & (n_groups < _FEW_GROUPS * len(part.structure.parameters))
    return doubtful


def starts_for_singular_Gs(space: Space, doubtful: Array, variance: float | Array) -> Iterator[Array]:
    if not doubtful.any():
        return
    rng = np.random.default_rng(0)
    for _ in range(_RANDOM_STARTS):
        start = space.start(variance)
        for structure, where in compress(space.G_parts, doubtful):
            assert isinstance(structure, Entrywise)
            root = rng.normal(size=(structure.size, structure.size))
            start[..., where] = structure.read(root @ root.T) * each(variance) / structure.size
        yield start
