"""The objective of a cohort, and the searches for all its members at once.

It works in each member's own coordinates, and from the starts of a single fit. So a member takes the steps that
it would take alone, and ends at the same optimum where there are several.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, apply, each, with_rows
from lmmcli.engine.gaussian.cohort.likelihood import Points
from lmmcli.engine.gaussian.cohort.plan import CohortPlan, Compressed, of_members
from lmmcli.engine.gaussian.optimum.starts import (
    doubtful_Gs,
    profiled,
    promising_dips,
    scans_of_G,
    starts_for_singular_Gs,
)
from lmmcli.engine.search.newton import minimise
from lmmcli.engine.search.optimize import SAME_OPTIMUM
from lmmcli.engine.space import Space
from lmmcli.linalg import least_eigenvalue

_MOST_ITERATIONS = 30  # a member that needs more is no plain case
_CLEARLY_IDENTIFIED = 1e-6  # the least eigenvalue of the information at a unit diagonal, and the least df of a variance
_NOISE = 1e-12  # of -2l: what rounding may add to it
_MOST_GROWTH = 1e7  # of a G over sigma^2 during a search. Beyond it the removed rows' sums are all rounding error


@dataclass(frozen=True)
class _Places:
    """The search's `CohortObjective`: where some members stand, in their own coordinates."""

    search: "CohortSearch"
    members: Array
    theta: Array
    value: Array
    gradient: Array
    metric: Array  # the expected information
    hessian: Array
    is_costly = False

    @property
    def space(self) -> Space:
        return self.search.space

    @property
    def noise(self) -> Array:
        return _NOISE * np.abs(self.value)

    @property
    def rough_metric(self) -> Array:
        return self.metric

    def at(self, theta: Array) -> "_Places":
        is_sound = np.abs(theta).max(axis=1) < _MOST_GROWTH * theta[:, -1]
        places = self.search.at(self.members, np.where(each(is_sound), theta, self.theta), self.search.reml)
        return replace(places, value=np.where(is_sound, places.value, np.inf))

    def only(self, chosen: Array) -> "_Places":
        return _Places(self.search, *(values[chosen] for values in self._arrays))

    def replaced(self, chosen: Array, other: "_Places") -> "_Places":
        return _Places(self.search, *(with_rows(mine, chosen, new) for mine, new in zip(self._arrays, other._arrays)))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.members, self.theta, self.value, self.gradient, self.metric, self.hessian


class Minima(NamedTuple):
    theta: Array
    value: Array
    iterations: Array
    converged: Array


class CohortSearch:
    """`variances` are those of the members' least-squares residuals."""

    def __init__(self, plan: CohortPlan, data: Compressed, variances: Array, reml: bool) -> None:
        self.plan = plan
        self.space = plan.model.space
        self.data = data
        self.reml = reml
        self.to_shared = plan.own_coordinates()
        self.variances = variances / self.to_shared[:, -1, -1]

    def run(self, start: Array | None) -> Minima:
        """`start` is for all members, and says that the model is identified. The result has the plan's coordinates."""
        members = np.arange(len(self.variances))
        if start is None:
            places = self.at(members, self.space.start(self.variances), self.reml)
            is_identified = self._is_identified(places if self.reml else self.at(members, places.theta, reml=True))
        else:
            places = self.at(members, np.broadcast_to(start, (len(members), self.space.size)).copy(), self.reml)
            is_identified = np.ones(len(members), bool)
        best = Minima(places.theta.copy(), places.value.copy(), np.zeros_like(members), np.zeros_like(is_identified))
        if is_identified.any():
            for values, found in zip(best, self._minimise(places.only(is_identified))):
                values[is_identified] = found
            self._try_other_starts(best)
        return best._replace(theta=apply(self.to_shared, best.theta))

    def at(self, members: Array, theta: Array, reml: bool) -> _Places:
        T = of_members(self.to_shared, members)
        points = Points(self.plan, self.data.take(members), apply(T, theta), reml)
        gradient = apply(T.mT, points.gradient)
        return _Places(
            self, members, theta, points.value, gradient, T.mT @ points.expected @ T, T.mT @ points.hessian @ T
        )

    def _is_identified(self, by_reml: _Places) -> Array:
        df = by_reml.metric.diagonal(0, 1, 2) * each(self.variances**2)
        return np.minimum(least_eigenvalue(by_reml.metric), df.min(axis=1)) > _CLEARLY_IDENTIFIED

    def _try_other_starts(self, best: Minima) -> None:
        """Return the best minimum after the starts of optimum/starts.py that apply to a plain case."""
        self._try_sizes_of_G(best)
        doubts = doubtful_Gs(self.plan.model, best.theta, self.plan.n_groups) & each(best.converged)
        for doubt in np.unique(doubts[doubts.any(axis=1)], axis=0):  # the same Gs in doubt give the same starts
            members = np.flatnonzero((doubts == doubt).all(axis=1))
            for start in starts_for_singular_Gs(self.space, doubt, self.variances[members]):
                self._try(best, members, start)

    def _try_sizes_of_G(self, best: Minima) -> None:
        for scan in scans_of_G(self.plan.model, best.theta.copy(), self.variances):
            points = (Points(self.plan, self.data, apply(self.to_shared, theta), self.reml) for theta in scan)
            values, scales = zip(*(profiled(one.value, one.distance, one.n_contrasts) for one in points))
            for theta, scale, is_dip in zip(scan, scales, promising_dips(np.array(values), best.value)):
                members = np.flatnonzero(is_dip & best.converged)
                if len(members):
                    self._try(best, members, (theta * each(scale))[members])

    def _try(self, best: Minima, members: Array, start: Array) -> None:
        """Search from this start, and keep in `best` what is better."""
        found = self._minimise(self.at(members, start, self.reml))
        is_better = found.value < best.value[members] - SAME_OPTIMUM
        better = members[is_better]
        best.theta[better] = found.theta[is_better]
        best.value[better] = found.value[is_better]
        best.iterations[better] += found.iterations[is_better]
        best.converged[members] &= found.converged

    def _minimise(self, places: _Places) -> Minima:
        """No floor is needed under sigma^2, since `_Places.at` keeps it from vanishing."""
        found = minimise(places, 0.0, self.space.is_held, most=_MOST_ITERATIONS)
        return Minima(found.point.theta, found.point.value, found.iterations, found.converged)
