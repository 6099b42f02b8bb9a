"""Shares between 0 and 1 that are not counts of trials, in the form of Ferrari and Cribari-Neto (2004)."""

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.family import ProbabilityFamily, Side, Sides, Values
from lmmcli.families.functions import exp, log_gamma
from lmmcli.families.taylor import Taylor

_NEAREST_TO_ENDS = 1e-15  # of a draw, which would otherwise round to 0 or 1


class Beta(ProbabilityFamily):
    name = "beta"
    title = "beta"
    response = "shares"
    sides = (Side("dispersion", "plain", "the precision a + b"),)

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        a = exp(sides["dispersion"] + self.link.log_mean(eta))
        b = exp(sides["dispersion"] + self.link.log_complement(eta))
        return a * np.log(y) + b * np.log1p(-y) - log_gamma(a) - log_gamma(b)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        return log_gamma(exp(sides["dispersion"])) - (np.log(y) + np.log1p(-y))

    def rough_eta(self, y: Array, trials: Array) -> Array:
        return self.link.eta(0.9 * y + 0.1 * y.mean(axis=-1, keepdims=True))

    def starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        mean = self.link.inverse(eta)
        precision = (mean * (1 - mean)).sum(axis=-1) / ((y - mean) ** 2).sum(axis=-1) - 1
        return {"dispersion": np.log(np.maximum(precision, 0.5))}

    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        mean = self.link.inverse(eta)
        return mean * (1 - mean) / (1 + np.exp(values["dispersion"]))

    def _shapes(self, eta: Array, values: Values) -> tuple[Array, Array]:
        mean = np.clip(self.link.inverse(eta), _NEAREST_TO_ENDS, 1 - _NEAREST_TO_ENDS)
        precision = np.exp(values["dispersion"])
        return mean * precision, (1 - mean) * precision

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        return special.betainc(*self._shapes(eta, values), y)

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        return np.clip(rng.beta(*self._shapes(eta, values)), _NEAREST_TO_ENDS, 1 - _NEAREST_TO_ENDS)
