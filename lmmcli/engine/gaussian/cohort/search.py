"""The search of search/newton.py, with all members taking their steps at once.

It works in each member's own coordinates, and from the starts of search/optimize.py. So a member takes the steps that
it would take alone, and ends at the same optimum where there are several.
"""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, apply, each
from lmmcli.engine.gaussian.cohort.likelihood import Points
from lmmcli.engine.gaussian.cohort.plan import CohortPlan, Compressed, of_members
from lmmcli.engine.gaussian.optimum.optimize import SAME_OPTIMUM
from lmmcli.engine.gaussian.optimum.starts import (
    doubtful_Gs,
    profiled,
    promising_dips,
    scans_of_G,
    starts_for_singular_Gs,
)
from lmmcli.engine.gaussian.optimum.verdict import FLOOR
from lmmcli.engine.search import newton
from lmmcli.engine.search.chart import Chart
from lmmcli.engine.search.step import bounded_step
from lmmcli.linalg import least_eigenvalue

_MOST_ITERATIONS = 30  # a member that needs more is no plain case
_CLEARLY_IDENTIFIED = 1e-6  # the least eigenvalue of the information at a unit diagonal, and the least df of a variance
_NOISE = 1e-12  # of -2l: what rounding may add to it
_MOST_GROWTH = 1e7  # of a G over sigma^2 during a search. Beyond it the removed rows' sums are all rounding error


class _Places(NamedTuple):
    """Where some members stand, in their own coordinates."""

    theta: Array
    value: Array
    gradient: Array
    expected: Array
    hessian: Array

    def take(self, chosen: Array) -> "_Places":
        return _Places(*(values[chosen] for values in self))

    def put(self, chosen: Array, other: "_Places") -> None:
        for values, new_values in zip(self, other):
            values[chosen] = new_values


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
            places = self._at(members, self.space.start(self.variances), self.reml)
            is_identified = self._is_identified(places if self.reml else self._at(members, places.theta, reml=True))
        else:
            places = self._at(members, np.broadcast_to(start, (len(members), self.space.size)).copy(), self.reml)
            is_identified = np.ones(len(members), bool)
        best = self._minimise(members, places, is_identified)
        self._try_other_starts(best)
        return best._replace(theta=apply(self.to_shared, best.theta))

    def _at(self, members: Array, theta: Array, reml: bool) -> _Places:
        T = of_members(self.to_shared, members)
        points = Points(self.plan, self.data.take(members), apply(T, theta), reml)
        gradient = apply(T.mT, points.gradient)
        return _Places(theta, points.value, gradient, T.mT @ points.expected @ T, T.mT @ points.hessian @ T)

    def _is_identified(self, by_reml: _Places) -> Array:
        df = by_reml.expected.diagonal(0, 1, 2) * each(self.variances**2)
        return np.minimum(least_eigenvalue(by_reml.expected), df.min(axis=1)) > _CLEARLY_IDENTIFIED

    def _try_other_starts(self, best: Minima) -> None:
        """Those of search/starts.py that apply to a plain case."""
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
        found = self._minimise(members, self._at(members, start, self.reml), np.ones(len(members), bool))
        is_better = found.value < best.value[members] - SAME_OPTIMUM
        better = members[is_better]
        best.theta[better] = found.theta[is_better]
        best.value[better] = found.value[is_better]
        best.iterations[better] += found.iterations[is_better]
        best.converged[members] &= found.converged

    def _minimise(self, members: Array, places: _Places, is_wanted: Array) -> Minima:
        iterations = np.zeros(len(members), int)
        converged = np.zeros(len(members), bool)
        last_gains = np.full(len(members), np.inf)
        active = np.flatnonzero(is_wanted)
        for iteration in range(_MOST_ITERATIONS):
            if not len(active):
                break
            here = places.take(active)
            theta = here.theta
            floor = FLOOR * self.variances[members[active]]
            chart = Chart(self.space, theta, here.gradient, here.expected, newton.ZERO_VARIANCE * theta[:, -1], floor)
            change, gain = _step(chart, here, last_gains[active], iteration)
            iterations[active] = iteration
            converged[active] = gain < newton.CONVERGED
            last_gains[active] = gain
            has_moved = self._line_search(members[active], here, chart, change, gain)
            places.put(active, here)
            active = active[has_moved]
        return Minima(places.theta, places.value, iterations, converged)

    def _line_search(self, members: Array, places: _Places, chart: Chart, change: Array, gain: Array) -> Array:
        """Moves the places of the members that have not converged. Returns which of them found a lower one."""
        highest = places.value + _NOISE * np.abs(places.value) + np.where(gain < newton.TINY_GAIN, newton.SLACK, 0)
        is_waiting = gain >= newton.CONVERGED
        has_moved = np.zeros(len(members), bool)
        for halvings in range(newton.TRUSTED_HALVINGS):
            share = 0.5**halvings
            theta = chart.move(share * change * each(is_waiting))
            is_waiting &= np.abs(theta).max(axis=1) < _MOST_GROWTH * theta[:, -1]
            waiting = np.flatnonzero(is_waiting)
            if not len(waiting):
                break
            trial = self._at(members[waiting], theta[waiting], self.reml)
            is_lower = trial.value <= highest[waiting] - newton.SUFFICIENT_FALL * share * gain[waiting]
            places.put(waiting[is_lower], trial.take(is_lower))
            has_moved[waiting[is_lower]] = True
            is_waiting &= ~has_moved
        return has_moved


def _step(chart: Chart, places: _Places, last_gains: Array, iteration: int) -> tuple[Array, Array]:
    """Each member's step and its gain: by scoring, or near the optimum by Newton's method."""
    free, metric = chart.is_open_downhill, chart.local(places.expected)
    change = bounded_step(chart, metric, free)
    gain = -np.vecdot(chart.gradient, change)
    has_come_near = (gain > newton.CONVERGED) & (gain < newton.NEAR)
    newton_is_due = has_come_near | (last_gains < newton.NEAR) | (iteration >= newton.SCORING_ITERATIONS)
    if newton_is_due.any():
        hessian = np.where(each(newton_is_due, 2), chart.local(places.hessian), metric)
        change = bounded_step(chart, hessian, free, metric)
    return change, -np.vecdot(chart.gradient, change)
