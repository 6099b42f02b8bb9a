"""Run searches from several starts, and keep the best of what they find."""

from collections.abc import Callable, Iterable
from typing import Generic

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.search.barrier import minimise_within_walls
from lmmcli.engine.search.feasible import feasible
from lmmcli.engine.search.newton import Minimum, minimise
from lmmcli.engine.search.objective import AnyObjective
from lmmcli.engine.space import Space

FLOOR = 1e-13  # the smallest residual variance that is tried, as a share of the variance that the starts share out
SAME_OPTIMUM = 1e-7  # two searches whose -2l differ by less have found the same

# Walls.
_BARRIER_WIDTH = 1e-4  # in -2l: what a barrier may cost
_GENTLE_BARRIER = 1e-2  # a stronger one pushes a small G away from its wall, and so to a variance of zero
_INWARDS = 0.05  # the share of the way from a wall to the usual start, at which a barrier starts

# Corners.
_CORNER_ROUNDS = 8
_CORNER_ITERATIONS = 6  # in each round
_AT_CORNER = 1e-6  # a round that lowers -2l by less has reached it
_NEAR_BEST = 2.0  # in -2l: no optimum near a start at a range lies further below that start's best


class Search(Generic[AnyObjective]):
    """The searches for one response. Each method that takes the `best` minimum so far returns it, or a better one."""

    def __init__(
        self,
        objective: Callable[[Array], AnyObjective],
        space: Space,
        variance: float,
        held: Array,
        fisher: bool = False,
    ) -> None:
        """`variance` is the scale of the starts, and the parameters in `held` stay at theirs."""
        self.objective = objective
        self.space = space
        self.variance = variance
        self.floor = FLOOR * variance
        self._held = held
        self._fisher = fisher

    def at(self, start: Array) -> AnyObjective:
        return self.objective(feasible(self.space, start))

    def descend(self, point: AnyObjective, best: Minimum[AnyObjective] | None = None) -> Minimum[AnyObjective]:
        """Return the minimum downhill from the point, which may be the `best` so far."""
        if not self.space.has_corners.any():
            known = best.point if best and best.converged else None
            return minimise(point, self.floor, self._held, self._fisher, known=known)

        # A search creeps towards a corner, and leaves the other parameters unsettled. So the two take turns.
        iterations = 0
        for _ in range(_CORNER_ROUNDS):
            settled = self._with_corners_held(point)
            moved = minimise(settled.point, self.floor, self._held, most=_CORNER_ITERATIONS)
            iterations += settled.iterations + moved.iterations
            if moved.converged:
                return moved._replace(iterations=iterations)
            if moved.point.value > settled.point.value - _AT_CORNER:
                break
            point = moved.point
        return settled._replace(iterations=iterations)

    def _with_corners_held(self, point: AnyObjective) -> Minimum[AnyObjective]:
        return minimise(point, self.floor, self._held | self.space.has_corners)

    def from_given(self, start: Array | None) -> Minimum[AnyObjective] | None:
        """Return the minimum from a start that another fit gave, or None if that is no covariance matrix here."""
        try:
            return None if start is None else self.descend(self.at(start))
        except np.linalg.LinAlgError:
            return None

    def from_others(self, best: Minimum[AnyObjective], starts: Iterable[Array]) -> Minimum[AnyObjective]:
        for start in starts:
            try:
                point = self.at(start)
                if self.space.has_corners.any():  # such a search is slow, so the start must first show promise
                    point = self._with_corners_held(point).point
                    if point.value > best.point.value + _NEAR_BEST:
                        continue
                best = better(best, self.descend(point, best))
            except np.linalg.LinAlgError:  # no covariance matrix lies at this start
                continue
        return best

    def along_walls(self, best: Minimum[AnyObjective]) -> Minimum[AnyObjective]:
        """Rescue a search that stopped at a wall: slide along it from the usual start, then from where it stopped."""
        usual = self.space.start(self.variance)
        if not best.converged:
            best = self._with_barrier(best, usual, np.inf)
        if not best.converged:  # another start has met a wall at a better place than the usual one leads to
            best = self._with_barrier(best, best.point.theta + _INWARDS * (usual - best.point.theta), _GENTLE_BARRIER)
        return best

    def _with_barrier(self, best: Minimum[AnyObjective], start: Array, strongest: float) -> Minimum[AnyObjective]:
        try:
            return better(best, minimise_within_walls(self.at(start), self.floor, strongest), _BARRIER_WIDTH)
        except np.linalg.LinAlgError:  # the start lies beyond a wall
            return best


def better(
    best: Minimum[AnyObjective], found: Minimum[AnyObjective], tie: float = SAME_OPTIMUM
) -> Minimum[AnyObjective]:
    """Return the lower minimum. Within `tie` in -2l, that is the one that converged, or else the earlier."""
    if improves_on(best, found, tie):
        return found._replace(iterations=best.iterations + found.iterations)
    return best


def improves_on(best: Minimum[AnyObjective], found: Minimum[AnyObjective], tie: float = SAME_OPTIMUM) -> Array:
    """Return whether `found` is the better, for one response or for each member of a cohort."""
    margin = tie + 10 * best.point.noise
    fall = best.point.value - found.point.value
    settles_it = (fall > -margin) & found.converged & np.logical_not(best.converged)
    return np.asarray((fall > margin) | settles_it)
