"""Expected responses at some values of eta, with their derivatives in all parameters, for the delta method."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.scales import from_link
from lmmcli.analyses.means.transforms import has_pole_when_undone
from lmmcli.arrays import Array, chunk, each, slices
from lmmcli.engine.fit import MixedFit
from lmmcli.engine.prediction import Target, prior_variances
from lmmcli.errors import SpecError
from lmmcli.families.taylor import Taylor

_STEP = 1e-5  # of a standard deviation, or of 1 on a link scale: central differences are then good to about 1e-10
# The trapezoid rule over a normal distribution, whose error falls exponentially with the spacing.
_REACH = 8.0  # SDs, beyond one SD of the link scale
_SPACING = 0.5  # in SDs, and at most on the link scale
_LEAST_SD = 1e-3  # of the yardstick's root; stands for 0 in the slope in a variance


class Expected(NamedTuple):
    """The first axis is for the categories of an ordinal response, and has length 1 for any other."""

    values: Array  # (categories, rows)
    in_eta: Array  # (categories, rows)
    in_others: Array  # (categories, rows, others)


class Spread(NamedTuple):
    """The variance of each row's eta around its fixed part."""

    variances: Array
    slopes: Array  # in theta, (rows, parameters)


def spread_of_effects(fit: MixedFit, targets: Sequence[Target], count: int) -> Spread:
    """Return that of the random effects of new groups."""
    slopes = np.zeros((count, fit.space.size))
    for position, _, z in targets:
        part, kinship = fit.model.G_parts[position], fit.model.effects[position].kinship
        G = part.whole
        typical = kinship.relationship.diagonal.mean() if kinship else 1.0
        slopes[:, part.where] = (typical * G.jacobian(fit.theta[part.where]) @ (z[G.rows] * z[G.columns])).T
    return Spread(prior_variances(fit, targets, count), slopes)


class Expectation:
    """The response that a fit expects. Under `population` that includes its zeros, whose columns are `designs`."""

    def __init__(self, context: Context, designs: Mapping[str, Array] | None = None) -> None:
        self._context = context
        self._fit: Any = context.fitted.mixed
        self._designs = designs
        self._others = context.fitted.joint_tester.beta[self._fit.model.p :]
        self._distribution = context.candidate.distribution
        self._unit = math.sqrt(self._fit.yardstick)
        uses_phi = self._distribution.response == "categories" or (designs is not None and self._distribution.zeros)
        self._moving = range(self._fit.space.size, len(self._others)) if uses_phi else range(0)

    def _at(self, eta: Array, others: Array) -> Array:
        """Return the (categories, ..., rows) expected values at these (..., rows) values of eta."""
        if not self._moving and self._distribution.response != "categories":
            return from_link(self._context, np.array([eta] * 3))[:1]
        data, phi = self._fit.data, others[self._fit.space.size :]
        if self._distribution.response == "categories":
            values = data.values(phi)
            count = len(values["thresholds"]) + 1
            up_to = [data.family.cdf(np.array(category), data.trials, eta, values) for category in range(count)]
            return np.diff(up_to, axis=0, prepend=0)
        values = data._replace(designs=self._designs).with_predictors().values(phi)
        sides = {name: Taylor.constant(value) for name, value in values.items()}
        return data.family.mean(Taylor.constant(eta), sides).value[None]

    def _slopes_in_others(self, function: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
        slopes = np.zeros((*shape, len(self._others)))
        for i in self._moving:
            step = _STEP * np.eye(len(self._others))[i]
            slopes[..., i] = (function(self._others + step) - function(self._others - step)) / (2 * _STEP)
        return np.nan_to_num(slopes)  # a parameter on its bound has no slope beyond it, and no variance

    def typical(self, eta: Array) -> Expected:
        """Return the expected response where the random effects are zero, or are part of eta."""
        step = _STEP * self._unit
        values = self._at(eta, self._others)
        in_eta = (self._at(eta + step, self._others) - self._at(eta - step, self._others)) / (2 * step)
        return Expected(values, in_eta, self._slopes_in_others(partial(self._at, eta), values.shape))

    def averaged(self, eta: Array, spread: Spread) -> Expected:
        """Return the expected response over the normal distribution of eta.

        With x standard normal, its slopes in the mean and the variance are E(f x) / sd and E(f (x^2 - 1)) / 2 sd^2.
        """
        sds = np.sqrt(np.maximum(spread.variances, 0))
        widest = float(np.nan_to_num(sds).max(initial=0)) / self._unit
        spacing = _SPACING / max(widest, 1)
        count = math.ceil((_REACH + widest) / spacing)
        x = spacing * np.arange(-count, count + 1)
        weights = np.exp(-x * x / 2) / np.exp(-x * x / 2).sum()

        def sums(of_nodes: Array, sds: Array, others: Array) -> Array:
            pieces_of_nodes = slices(len(x), chunk() // len(eta))
            return reduce(
                np.add, (of_nodes[..., some] @ self._at(eta + x[some, None] * sds, others) for some in pieces_of_nodes)
            )

        values = sums(weights, sds, self._others)
        floored = np.maximum(sds, _LEAST_SD * self._unit)
        first, second = sums(weights * np.array([x, x * x - 1]), floored, self._others).swapaxes(0, 1)
        in_others = self._slopes_in_others(partial(sums, weights, sds), values.shape)
        in_others[..., : self._fit.space.size] = each(second / (2 * floored**2)) * spread.slopes
        return Expected(values, first / floored, in_others)


def require_finite_mean(outline: Outline) -> None:
    """Refuse `scale: population` where the response has no mean, as if it is one over a normal variable."""
    distribution = outline.candidate.distribution
    has_pole = distribution.link == "inverse"
    if distribution.link == "identity" and distribution.response == "numbers":
        has_pole = has_pole_when_undone(outline.response.node, outline.frame)
        if distribution.family == "student" and outline.response.node.kind != "name":
            has_pole = True
    if has_pole:
        raise SpecError("Under this model the response has no finite mean. Use `scale: response`.", "scale")
