"""The random effects that make the data most probable, by Newton's method. Under REML, beta is found with them.

The effects are held as rho, a value for each row, with u = G Z' rho. So no root of G is ever inverted, and a variance
of zero is no special case. With r the slope of each row's log density, the mode is where rho = r. The function that
is minimised is

    f = -2 sum l_i + rho' Z G Z' rho
"""

from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, apply, each, with_rows
from lmmcli.engine.laplace.curvature import Curvature, Prior, WithFixed
from lmmcli.engine.laplace.observations import Densities
from lmmcli.families.taylor import Taylor

_MOST_ITERATIONS = 60
_MOST_HALVINGS = 25
# A step's gain is the fall in f that it promises, and about its squared length in standard errors.
_NOTHING_LEFT = 1e-22
_LAST_STEP = 1e-11  # the step after this one would be lost in rounding error
_SURE = 1e-6  # such a step needs no check that f fell, which rounding could fail
_ROUNDING = 1e-14  # of the terms that f is the sum of
_STALL_RATIO = 0.5  # Newton's gain shrinks far faster than this, unless it is all rounding error
_FAR = 1.0  # in eta: a start that is predicted to move it further may have overshot


class Mode(NamedTuple):
    """For a cohort, each has a first axis for the members."""

    beta: Array
    rho: Array
    eta: Array
    w: Array  # minus the second derivative of each row's log density
    value: Array  # f without the normalisers; infinite if no mode was found
    noise: Array  # how far rounding may have moved f

    def only(self, chosen: Array) -> "Mode":
        return Mode(*(field[chosen] for field in self))

    def replaced(self, chosen: Array, other: "Mode") -> "Mode":
        return Mode(*(with_rows(mine, chosen, theirs) for mine, theirs in zip(self, other)))


class _State(NamedTuple):
    beta: Array
    rho: Array
    eta: Array
    density: Taylor
    value: Array
    noise: Array


class _Step(NamedTuple):
    beta: Array
    rho: Array
    gain: Array
    curvature: Curvature | None  # None if the true one was not positive definite


class ModeFinder:
    def __init__(
        self, prior: Prior, densities: Densities, X: Array, moves_beta: bool, last_step: float = _LAST_STEP
    ) -> None:
        """The search ends after a step whose gain is below `last_step`."""
        self._last_step = last_step
        self._prior = prior
        self._densities = densities
        self._X = X
        self._moves_beta = moves_beta

    def find(self, beta: Array, near: Array) -> tuple[Mode, Curvature | None]:
        """Return the mode, and the curvature there if that is at hand. `near` is an eta that is thought to be close."""
        return self._descend(self._start(beta, near), np.full(near.shape[:-1], np.inf), _MOST_ITERATIONS)

    def _fixed(self, beta: Array) -> Array:
        return beta @ self._X + self._densities.data.offset

    def _state(self, beta: Array, rho: Array) -> _State:
        random = self._prior.times(rho)
        eta = self._fixed(beta) + random
        density = self._densities.kernel(eta, 2)
        value = np.vecdot(rho, random) - 2 * density.value.sum(axis=-1)
        is_usable = np.isfinite(value + density.derivative(2).sum(axis=-1))
        noise = _ROUNDING * np.abs(density.value).sum(axis=-1)
        return _State(beta, rho, eta, density, np.where(is_usable, value, np.inf), noise)

    def _start(self, beta: Array, near: Array) -> _State:
        """Return the mode that the densities would have if quadratic around `near`, unless u = 0 is better."""
        nothing = np.zeros(near.shape)
        if not (self._prior.plan.effects or self._moves_beta):
            return self._state(beta, nothing)
        around = self._densities.kernel(near, 2)
        w = -around.derivative(2)
        step = self._step(around.derivative(1) + w * (near - self._fixed(beta)), nothing, w)
        predicted = self._state(beta + step.beta, step.rho)
        if np.isfinite(predicted.value).all() and np.abs(predicted.eta - near).max() < _FAR:
            return predicted
        is_better = each(predicted.value < self._state(beta, nothing).value)
        if is_better.all():
            return predicted
        return self._state(np.where(is_better, predicted.beta, beta), np.where(is_better, predicted.rho, 0))

    def _step(self, r: Array, rho: Array, w: Array) -> _Step:
        """Return Newton's step. Where f is not convex, the sizes of w give one that still goes downhill."""
        step = self._step_by(Curvature(self._prior, w), r, rho)
        is_bent = np.isnan(step.gain)
        if is_bent.any() and (w < 0).any():
            safe = Curvature(self._prior, np.where(each(is_bent), np.abs(w), w))
            return self._step_by(safe, r, rho)._replace(curvature=None)
        return step

    def _step_by(self, curvature: Curvature, r: Array, rho: Array) -> _Step:
        w, left = curvature.w, r - rho
        beta_change = np.zeros((*r.shape[:-1], len(self._X)))
        if np.isnan(curvature.log_det).all():
            return _Step(beta_change, np.zeros(r.shape), curvature.log_det, None)
        eta_change = curvature.hat(left)
        gain = np.vecdot(left, eta_change) + 0 * curvature.log_det
        if self._moves_beta:
            fixed = WithFixed(curvature, self._X)
            slope = (r - w * eta_change) @ self._X.T
            beta_change = apply(fixed.Phi, slope)
            eta_change += np.einsum("...p,p...n->...n", beta_change, fixed.D)
            gain = gain + np.vecdot(slope, beta_change)
        return _Step(beta_change, left - w * eta_change, gain, curvature)

    def _descend(self, state: _State, last_gain: Array, iterations: int) -> tuple[Mode, Curvature | None]:
        while True:
            w = -state.density.derivative(2)
            step = self._step(state.density.derivative(1), state.rho, w)
            has_stalled = (step.gain < state.noise) & (step.gain > _STALL_RATIO * last_gain)
            has_converged = (step.gain < _NOTHING_LEFT) | (last_gain < self._last_step) | has_stalled
            goes_on = ~has_converged & np.isfinite(state.value + step.gain) & (iterations > 0)
            if not goes_on.all():
                break
            state, last_gain, iterations = self._line_search(state, step), step.gain, iterations - 1
        # The last step is too short to move eta, but it takes the rounding error of large counts out of rho.
        value = np.where(has_converged, state.value, np.inf)
        mode = Mode(state.beta, state.rho + step.rho, state.eta, w, value, state.noise)
        if not goes_on.any():
            return mode, step.curvature
        rest = self._only(goes_on)
        before = state._replace(
            beta=state.beta[goes_on], rho=state.rho[goes_on], value=state.value[goes_on], noise=state.noise[goes_on]
        )
        their_step = _Step(step.beta[goes_on], step.rho[goes_on], step.gain[goes_on], None)
        found, _ = rest._descend(rest._line_search(before, their_step), their_step.gain, iterations - 1)
        return mode.replaced(goes_on, found), None

    def _only(self, chosen: Array) -> "ModeFinder":
        prior = Prior(self._prior.plan, self._prior.theta[chosen])
        densities = Densities(self._densities.data.only(chosen), self._densities.phi[chosen])
        return ModeFinder(prior, densities, self._X, self._moves_beta, self._last_step)

    def _line_search(self, state: _State, step: _Step) -> _State:
        """Return the state after the longest of step, step / 2 ... that lowers f. Without one, its f is infinite."""
        share = np.ones(step.gain.shape)
        for _ in range(_MOST_HALVINGS):
            trial = self._state(state.beta + each(share) * step.beta, state.rho + each(share) * step.rho)
            is_lower = (trial.value < state.value) | ((step.gain < _SURE + state.noise) & np.isfinite(trial.value))
            if is_lower.all():
                break
            share = np.where(is_lower, share, share / 2)
        return trial._replace(value=np.where(is_lower, trial.value, np.inf))
