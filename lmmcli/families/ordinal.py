"""Ordered categories 0, 1, 2 ..., with P(y <= j) = F(threshold_j - eta) (McCullagh 1980).

The thresholds add up to 0, and eta has an intercept. A row's density needs the two that enclose its category, which are
its sides `lower` and `upper`. For all else, `values["thresholds"]` has them all.
"""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.families.family import ProbabilityFamily, Side, Sides, Values
from lmmcli.families.functions import log1m_exp
from lmmcli.families.taylor import Taylor

_FAR = 100.0  # F is 0 or 1 there, whatever the link, and its derivatives are still numbers


class Ordinal(ProbabilityFamily):
    name = "ordinal"
    title = "ordinal, with cumulative probabilities"
    response = "categories"
    sides = (Side("lower", "plain"), Side("upper", "plain"))

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        below = self.link.log_mean((sides["lower"] - eta).clip(-_FAR, _FAR))
        up_to = self.link.log_mean((sides["upper"] - eta).clip(-_FAR, _FAR))
        return up_to + log1m_exp(below - up_to)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        return Taylor.constant(0.0)

    def rough_thresholds(self, y: Array) -> Array:
        """Return the thresholds that reproduce the share of each category at an eta of 0."""
        counts = np.bincount(y.astype(np.intp))
        return self.link.eta(counts.cumsum()[:-1] / len(y))

    def rough_eta(self, y: Array, trials: Array) -> Array:
        """Return each category's place on the latent scale, halved, since the errors account for much of its spread."""
        counts = np.bincount(y.astype(np.intp))
        middles = self.link.eta((counts.cumsum() - counts / 2) / len(y))
        return middles[y.astype(np.intp)] / 2 - self.rough_thresholds(y).mean()

    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        """Return NaN, since categories have no distances."""
        return np.full(np.shape(eta), np.nan)

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        upper = np.append(values["thresholds"], np.inf)[y.astype(np.intp)]
        return self.link.inverse(np.clip(upper - eta, -_FAR, _FAR))

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        latent = eta + self.link.eta(rng.random(eta.shape))
        return 1.0 * np.searchsorted(values["thresholds"], latent)

    def latent_variance(self, eta: Array, values: Values) -> Array:
        return np.full(np.shape(eta), self.link.latent_variance)
