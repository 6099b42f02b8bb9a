"""Find the best theta for one response: run the searches, and keep the best of what they find."""

from contextlib import suppress
from functools import partial

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.gaussian.likelihood.information import Derivatives
from lmmcli.engine.gaussian.optimum.identify import find_flat_directions
from lmmcli.engine.gaussian.optimum.starts import other_starts
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.search.evolution import evolve
from lmmcli.engine.search.newton import Minimum
from lmmcli.engine.search.optimize import Search, better
from lmmcli.engine.space import uninformed
from lmmcli.errors import FitError
from lmmcli.linalg import eigen, positive_inverse

DWARFS = 1e3  # a covariance this many times the residual variance, or an eigenvalue this many times another
_ALIGNED = 1 - 1e-6  # the cosine above which an eigenvector is one of G's columns
_REALIGNMENTS = 3
_BESIDE_ZERO = 5e-5  # of an SD. Its square still counts as a variance of zero, and moves -2l by about 1e-8

_Minimum = Minimum[Derivatives]


class Finder:
    """For one response, given as its least-squares residuals, whose variance is the scale of all starts."""

    def __init__(self, plan: Plan, residuals: Array, variance: float, reml: bool, fisher: bool = False) -> None:
        self._plan = plan
        self._space = plan.model.space
        self._residuals = residuals
        self._variance = variance
        self._reml = reml
        self.objective = partial(Derivatives, plan, plan.load(residuals), reml=reml)
        self._usual_point: Derivatives | None = None  # at the usual start, if identifying the model has made it
        if reml not in plan.unidentified:
            self._identify(plan)
        self.flat = plan.unidentified[reml]
        # Where X takes up all that a variance describes, ML puts that variance at zero whatever the data are. Only
        # REML shows that the data say nothing about it, so REML's flat directions describe both fits.
        self.flat_by_reml = plan.unidentified[True]
        held = uninformed(self.flat) | self._space.is_held
        self._search = Search(self.objective, self._space, variance, held, fisher)

    def _identify(self, plan: Plan) -> None:
        """Find the flat directions, which the plan keeps for later responses. REML's include all of ML's."""
        by_reml = plan.unidentified.get(True)
        if by_reml is None:
            by_reml, point = find_flat_directions(partial(self.objective, reml=True), self._space, self._variance)
            plan.unidentified[True] = by_reml
            self._usual_point = point if self._reml else None
        if not self._reml:
            plan.unidentified[False] = by_reml
            if len(by_reml):
                plan.unidentified[False], self._usual_point = find_flat_directions(
                    self.objective, self._space, self._variance
                )

    def find(self, start: Array | None, trust_start: bool = True) -> _Minimum:
        """Return the best minimum. A trusted start that converges spares the search from the usual one."""
        search = self._search
        best = search.from_given(start)
        if not (best and best.converged and trust_start):
            found = search.descend(self._take_usual_point())
            best = better(best, found) if best else found
        if len(self.flat) and not best.converged:  # where R can do a G's work, it may have gone singular to make room
            best = search.from_others(best, [self._start_without_G()])
        best = search.from_others(best, other_starts(best, self._variance))

        if len(self.flat):
            return self._with_a_slope_at_zeros(best)
        if self._may_end_on_wall():
            best = search.along_walls(best)
        return self._realigned(best)

    def find_globally(self, seed: int) -> _Minimum:
        return self.find(evolve(self.objective, self._space, self._variance, seed), trust_start=False)

    def mivque(self) -> _Minimum:
        """Return MIVQUE(0), which is one REML scoring step from G = 0 and R = I. Negative variances are set to zero."""
        start = self.objective(self._start_without_G(), reml=True)
        theta = self._space.nearest(start.theta - positive_inverse(start.expected) @ start.gradient)
        if (theta[self._space.open_variances] > 0).all():
            with suppress(np.linalg.LinAlgError):
                return Minimum(self.objective(theta), 0, converged=True)
        raise FitError("The MIVQUE estimate of R is not a covariance matrix. Use `optimizer: newton`.")

    def _start_without_G(self) -> Array:
        return self._space.with_G_scaled(self._space.start(self._variance), 0)

    def _take_usual_point(self) -> Derivatives:
        point, self._usual_point = self._usual_point, None  # it may be large
        return point or self._search.at(self._space.start(self._variance))

    def _may_end_on_wall(self) -> bool:
        """Return whether V can stay regular at a wall. Where a lone R goes singular, there is no optimum to find."""
        walls = self._space.walls
        return bool(walls) and (bool(self._plan.split.inner) or any(wall.structure.may_be_singular for wall in walls))

    def _with_a_slope_at_zeros(self, best: _Minimum) -> _Minimum:
        """Move each loading or SD of zero just off it, so that the flat directions in which it takes part show there.

        V depends on its square. At zero it would seem to have no effect, and another direction would pass for flat.
        """
        theta, space = best.point.theta, self._space
        least = _BESIDE_ZERO * space.units(space.residual_variance(theta))
        is_zero = (space.degree == 1) & (np.abs(theta) < least) & ~space.is_held
        return best._replace(point=self.objective(np.where(is_zero, least, theta))) if is_zero.any() else best

    def _realigned(self, best: _Minimum) -> _Minimum:
        """Where a G dwarfs the residual, turn its columns to its eigenvectors and go on from there.

        Otherwise the information about its large direction is lost in the rounding error of that about its small one.
        """
        if not self._space.cones or best.wall_stiffness is not None:
            return best
        for _ in range(_REALIGNMENTS):
            turned = _turned_to_eigenvectors(best.point)
            if turned is None:
                break
            plan, theta = turned
            plan.unidentified = dict(best.point.plan.unidentified)
            finder = Finder(plan, self._residuals, self._variance, self._reml)
            found = finder._search.descend(finder.objective(theta))
            best = found._replace(iterations=best.iterations + found.iterations)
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
