"""Find the best theta for one response: run the searches, and keep the best of what they find."""

from contextlib import suppress
from functools import partial

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.optimum.starts import other_starts
from lmmcli.engine.gaussian.optimum.verdict import FLOOR
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.search.barrier import minimise_within_walls
from lmmcli.engine.search.evolution import evolve
from lmmcli.engine.search.feasible import feasible
from lmmcli.engine.search.identify import find_flat_directions, uninformed
from lmmcli.engine.search.newton import Minimum, minimise
from lmmcli.errors import FitError
from lmmcli.linalg import eigen, positive_inverse

SAME_OPTIMUM = 1e-7  # two searches whose -2l differ by less have found the same
_BARRIER_WIDTH = 1e-4
_GENTLE_BARRIER = 1e-2  # a stronger one pushes a small G away from its wall, and so to a variance of zero
_INWARDS = 0.05  # the share of the way from a wall to the usual start, at which a barrier starts
DWARFS = 1e3  # a covariance this many times the residual variance, or an eigenvalue this many times another
_ALIGNED = 1 - 1e-6  # the cosine above which an eigenvector is one of G's columns
_REALIGNMENTS = 3
_CORNER_ROUNDS = 8
_CORNER_ITERATIONS = 6  # in each round
_AT_CORNER = 1e-6  # a round that lowers -2l by less has reached it
_NEAR_BEST = 2.0  # in -2l: no optimum near a start at a range lies further below that start's best
_BESIDE_ZERO = 5e-5  # of an SD. Its square still counts as a variance of zero, and moves -2l by about 1e-8


class Search:
    """For one response, given as its least-squares residuals, whose variance is the scale of all starts."""

    def __init__(self, plan: Plan, residuals: Array, variance: float, reml: bool, fisher: bool = False) -> None:
        self.space = plan.model.space
        self.residuals = residuals
        self.variance = variance
        self.reml = reml
        self.fisher = fisher
        self.objective = partial(Derivatives, plan, plan.load(residuals), reml=reml)
        self._cold: Derivatives | None = None  # the point at the usual start, where it is already there
        if reml not in plan.unidentified:
            self._identify(plan)
        self.flat = plan.unidentified[reml]

    def _identify(self, plan: Plan) -> None:
        """REML's flat directions are needed for ML too, and include all of ML's. See `Fit`."""
        by_reml = plan.unidentified.get(True)
        if by_reml is None:
            by_reml, point = find_flat_directions(partial(self.objective, reml=True), self.space, self.variance)
            plan.unidentified[True] = by_reml
            self._cold = point if self.reml else None
        if not self.reml:
            plan.unidentified[False] = by_reml
            if len(by_reml):
                plan.unidentified[False], self._cold = find_flat_directions(self.objective, self.space, self.variance)

    def run(self, start: Array | None, trust_start: bool = True) -> Minimum:
        """A trusted start that converges spares the search from the usual one."""
        best = None
        if start is not None:
            with suppress(np.linalg.LinAlgError):
                best = self._descend(self._at(start))
        if not (best and best.converged and trust_start):
            found = self._descend(self._cold_point())
            best = _better(best, found) if best else found
        if len(self.flat) and not best.converged:  # where R can do a G's work, it may have gone singular to make room
            best = self._try(best, self.space.with_G_scaled(self.space.start(self.variance), 0))
        for other in other_starts(best, self.objective, self.variance):
            best = self._try(best, other)
        if self._may_end_on_wall(best):
            with suppress(np.linalg.LinAlgError):
                best = _better(best, minimise_within_walls(self._cold_point(), FLOOR * self.variance), prefer=True)
        if self._may_end_on_wall(best):  # another start has met a wall at a better place than the usual one leads to
            inside = best.point.theta + _INWARDS * (self.space.start(self.variance) - best.point.theta)
            with suppress(np.linalg.LinAlgError):
                found = minimise_within_walls(self._at(inside), FLOOR * self.variance, _GENTLE_BARRIER)
                best = _better(best, found, prefer=True)
        return self._with_a_slope_at_zeros(best) if len(self.flat) else self._realigned(best)

    def run_globally(self, seed: int) -> Minimum:
        return self.run(evolve(self.objective, self.space, self.variance, seed), trust_start=False)

    def mivque(self) -> Minimum:
        """MIVQUE(0) is one REML scoring step from G = 0 and R = I. Negative variances are set to zero."""
        start = self.objective(self.space.with_G_scaled(self.space.start(self.variance), 0), reml=True)
        theta = self.space.nearest(start.theta - positive_inverse(start.expected) @ start.gradient)
        if (theta[self.space.open_variances] > 0).all():
            with suppress(np.linalg.LinAlgError):
                return Minimum(self.objective(theta), 0, converged=True)
        raise FitError("The MIVQUE estimate of R is not a covariance matrix. Use `optimizer: newton`.")

    def _cold_point(self) -> Derivatives:
        point, self._cold = self._cold, None
        return point or self._at(self.space.start(self.variance))

    def _at(self, start: Array) -> Derivatives:
        return self.objective(feasible(self.space, start))

    @property
    def _held(self) -> Array:
        return uninformed(self.flat) | self.space.is_held

    def _descend(self, point: Derivatives) -> Minimum:
        floor = FLOOR * self.variance
        if not self.space.has_corners.any():
            return minimise(self.objective, point, floor, self._held, self.fisher)
        # A search creeps towards a corner, and leaves the other parameters unsettled. So the two take turns.
        iterations = 0
        for _ in range(_CORNER_ROUNDS):
            settled = minimise(self.objective, point, floor, self._held | self.space.has_corners)
            moved = minimise(self.objective, settled.point, floor, self._held, most=_CORNER_ITERATIONS)
            iterations += settled.iterations + moved.iterations
            if moved.converged:
                return moved._replace(iterations=iterations)
            if moved.point.value > settled.point.value - _AT_CORNER:
                break
            point = moved.point
        return settled._replace(iterations=iterations)

    def _may_end_on_wall(self, best: Minimum) -> bool:
        """Where a lone R goes singular, V does too, and there is no optimum to find."""
        if best.converged or len(self.flat) or not self.space.walls:
            return False
        return bool(best.point.plan.split.inner) or any(wall.structure.may_be_singular for wall in self.space.walls)

    def _try(self, best: Minimum, start: Array) -> Minimum:
        try:
            point = self._at(start)
            if self.space.has_corners.any():  # such a search is slow, so the start must first show promise
                point = minimise(
                    self.objective, point, FLOOR * self.variance, self._held | self.space.has_corners
                ).point
                if point.value > best.point.value + _NEAR_BEST:
                    return best
            return _better(best, self._descend(point))
        except np.linalg.LinAlgError:
            return best

    def _with_a_slope_at_zeros(self, best: Minimum) -> Minimum:
        """Move each loading or SD of zero just off it, so that the flat directions in which it takes part show there.

        V depends on its square. At zero it would seem to have no effect, and another direction would pass for flat.
        """
        theta = best.point.theta
        least = _BESIDE_ZERO * self.space.units(self.space.residual_variance(theta))
        is_zero = (self.space.degree == 1) & (np.abs(theta) < least) & ~self.space.is_held
        return best._replace(point=self.objective(np.where(is_zero, least, theta))) if is_zero.any() else best

    def _realigned(self, best: Minimum) -> Minimum:
        """Where a G dwarfs the residual, turn its columns to its eigenvectors and go on from there.

        Otherwise the information about its large direction is lost in the rounding error of that about its small one.
        """
        if not self.space.cones or best.wall_stiffness is not None:
            return best
        for _ in range(_REALIGNMENTS):
            turned = _turned_to_eigenvectors(best.point)
            if turned is None:
                break
            plan, theta = turned
            plan.unidentified = dict(best.point.plan.unidentified)
            search = Search(plan, self.residuals, self.variance, self.reml)
            found = search._descend(search.objective(theta))
            best = found._replace(iterations=best.iterations + found.iterations)
        return best


def _better(best: Minimum, found: Minimum, prefer: bool = False) -> Minimum:
    """With `prefer`, a converged search wins even if it ends a barrier's width short of one that did not."""
    margin = (_BARRIER_WIDTH if prefer else SAME_OPTIMUM) + 10 * best.point.noise
    fall = best.point.value - found.point.value
    settles_it = fall > -margin and found.converged and not best.converged
    if fall > margin or settles_it:
        return found._replace(iterations=best.iterations + found.iterations)
    return best


def _turned_to_eigenvectors(point: Derivatives) -> tuple[Plan, Array] | None:
    """A plan in which each G that needs it is diagonal at this point, and the point's theta there."""
    model = point.plan.model
    theta = point.theta.copy()
    effects = list(model.effects)
    residual_variance = model.space.residual_variance(theta)
    for cone in model.space.cones:
        structure, where = cone
        if np.abs(theta[where][structure.n_variances :]).max() <= DWARFS * residual_variance:
            continue
        d, U = eigen(cone.matrix(theta))
        if DWARFS * d[0] < d[-1] and np.abs(U).max(axis=0).min() < _ALIGNED:
            i = [part.where for part in model.G_parts].index(where)
            effects[i] = effects[i].rotated(U)
            theta[where] = structure.read(np.diag(np.maximum(d, 0)))
    if (theta == point.theta).all():
        return None
    return Plan(model.with_effects(effects)), theta
