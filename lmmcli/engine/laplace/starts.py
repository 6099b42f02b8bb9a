"""Where the search for the parameters starts. All of it can take a first axis for the members of a cohort."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, each
from lmmcli.engine.fit import SINGULAR
from lmmcli.engine.laplace.curvature import Prior
from lmmcli.engine.laplace.mode import ModeFinder
from lmmcli.engine.laplace.objective import Laplace
from lmmcli.engine.laplace.observations import Densities, Observations, threshold_basis
from lmmcli.engine.laplace.parameters import JointSpace
from lmmcli.engine.laplace.plan import LaplacePlan
from lmmcli.engine.search.newton import Minimum
from lmmcli.families.ordinal import Ordinal

_FEW_ROWS = 500
_RANDOM_STARTS = 6
_OTHER_SIZE = 8.0  # of the variances of a further start, against those of the first
FIRST_SHARE = 1.0  # of the yardstick, which the first start shares out
_ROUGH_GAIN = 1.0  # a start need be no nearer than a standard error
_LEAST_SPREAD = 1e-12  # of the mean square of the rough eta


def yardstick_of(data: Observations) -> float:
    """Return the variance, on the link scale, against which a variance counts as zero and starts are chosen."""
    if data.family.link.ends:  # such a link has no unit
        return 1.0
    rough = data.family.rough_eta(data.y, data.trials)
    return float(np.var(rough - data.offset) + _LEAST_SPREAD * np.mean(rough**2))


def _rough_phi(data: Observations, eta: Array) -> Array:
    """Return the phi that gives each side about the value that the family proposes at this eta."""
    if isinstance(data.family, Ordinal):
        thresholds = data.family.rough_thresholds(data.y)
        return threshold_basis(len(thresholds)) @ thresholds
    phi = np.zeros((*eta.shape[:-1], data.n_parameters))
    starts = data.family.starts(data.y, data.trials, eta)
    for side, where, design, _ in data.predictors:
        value = each(starts[side.name])
        phi[..., where] = value if design is None else side.predictor(value) * design.mean(axis=1)
    return phi


class Start(NamedTuple):
    phi: Array
    beta: Array
    eta: Array


def rough_fit(plan: LaplacePlan, X: Array, data: Observations, theta: Array) -> Start:
    """Return the beta of the joint mode at this theta, and a phi that suits it."""
    rough = data.family.rough_eta(data.y, data.trials)
    flat = np.broadcast_to(rough.mean(axis=-1, keepdims=True), rough.shape)  # valid under any link
    level = (flat - np.mean(data.offset)) @ X.T
    phi = _rough_phi(data, flat)
    prior = Prior(plan, np.broadcast_to(theta, (*rough.shape[:-1], len(theta))))
    mode, _ = ModeFinder(prior, Densities(data, phi), X, moves_beta=True, last_step=_ROUGH_GAIN).find(level, rough)
    was_found = each(np.isfinite(mode.value))
    eta = np.where(was_found, mode.eta, flat)
    suiting = _rough_phi(data, eta)
    return Start(np.where(np.isfinite(suiting), suiting, phi), np.where(was_found, mode.beta, level), eta)


def other_starts(best: Minimum[Laplace], first: Array) -> Iterator[Array]:
    """Yield further starts where a second optimum is plausible, which is mostly with few rows."""
    point = best.point
    space, model = point.space, point.problem.plan.model
    has_few_rows = model.n < _FEW_ROWS
    if (space.in_G & (space.degree == 1)).any():  # one column or another may take the lead in a factor
        rng = np.random.default_rng(0)
        for _ in range(_RANDOM_STARTS if has_few_rows else 1):
            factors = np.where(space.is_of_kind("loading"), rng.normal(size=space.size), rng.lognormal(size=space.size))
            yield np.where(space.in_G & (space.degree > 0), first * factors, first)
    if is_doubtful(best):
        yield from other_sizes(space, first)


def is_doubtful(best: Minimum[Laplace]) -> Array:
    """Return whether the search failed, or ended on the boundary with few rows."""
    point = best.point
    space = point.space
    is_on_bound = ((point.theta == space.lower) & ~space.is_held).any(axis=-1)
    for part in space.G_parts:
        is_on_bound = is_on_bound | (part.eigenvalues(point.theta)[..., 0] < SINGULAR * space.yardstick)
    return (is_on_bound & (point.problem.plan.model.n < _FEW_ROWS)) | ~np.asarray(best.converged)


def other_sizes(space: JointSpace, first: Array) -> Iterator[Array]:
    if (space.in_G & ~space.is_held).any():
        yield space.with_G_scaled(first, _OTHER_SIZE)
        yield space.with_G_scaled(first, 1 / _OTHER_SIZE**2)
