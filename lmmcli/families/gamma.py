"""Positive amounts whose SD is proportional to their mean."""

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.family import Family, Side, Sides, Values
from lmmcli.families.functions import LOG_ROOT_2PI, exp, stirling_error
from lmmcli.families.taylor import Taylor


class Gamma(Family):
    """With the shape k and t = log(y / mu), the log density is k (1 + t - e^t) + k log k - k - log Gamma(k) - log y."""

    name = "gamma"
    title = "gamma"
    links = ("log", "inverse", "identity")
    response = "positive"
    sides = (Side("dispersion", "plain", "the shape"),)

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        t = np.log(y) - self.link.log_mean(eta)
        return exp(sides["dispersion"]) * (t - exp(t) + 1.0)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        log_shape = sides["dispersion"]
        return log_shape * 0.5 - stirling_error(exp(-log_shape)) - (LOG_ROOT_2PI + np.log(y))

    def rough_eta(self, y: Array, trials: Array) -> Array:
        """Return the link of values that lie halfway to the mean, on the log scale: small ones would weigh too much."""
        return self.link.eta(np.sqrt(y * y.mean(axis=-1, keepdims=True)))

    def starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        ratio = y / self.link.inverse(eta)
        return {"dispersion": -np.log(2 * (ratio - 1 - np.log(ratio)).mean(axis=-1))}  # 1 / k is near the mean deviance

    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        return self.link.inverse(eta) ** 2 / np.exp(values["dispersion"])

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        shape = np.exp(values["dispersion"])
        return special.gammainc(shape, shape * y / np.abs(self.link.inverse(eta)))

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        shape = np.exp(values["dispersion"])
        return np.maximum(rng.gamma(shape, np.abs(self.link.inverse(eta)) / shape), np.finfo(float).tiny)
