"""Counts whose variance is their mean."""

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.family import Family, Sides, Values
from lmmcli.families.taylor import Taylor

LARGEST_MEAN = 1e15  # that numpy can draw a count from


class Poisson(Family):
    name = "poisson"
    title = "Poisson"
    links = ("log", "sqrt", "identity")
    response = "counts"

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        return self.link.log_mean(eta) * y - self.link.mean(eta)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        return Taylor.constant(-special.gammaln(y + 1))

    def rough_eta(self, y: Array, trials: Array) -> Array:
        return self.link.eta(y + 0.5)

    def pull(self, y: Array, trials: Array) -> Array:
        return np.where(y == 0, -1.0, 0.0)

    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        return self.link.inverse(eta)

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        return special.pdtr(y, self._rate(eta))

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        return 1.0 * rng.poisson(self._rate(eta))

    def _rate(self, eta: Array) -> Array:
        """Return the mean, kept positive: under the identity link, a random effect that is drawn may undo that."""
        return np.clip(self.link.inverse(eta), np.finfo(float).eps, LARGEST_MEAN)
