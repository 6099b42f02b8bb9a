"""Counts that vary more than Poisson's: their variance is mu + alpha mu^2. At alpha = 0 they are Poisson's."""

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.family import Side, Sides, Values
from lmmcli.families.functions import exp, log1p, log1p_ratio, log_rising
from lmmcli.families.poisson import LARGEST_MEAN, Poisson
from lmmcli.families.taylor import Taylor

_LEAST_EXCESS = 1e-10  # of the variance over the mean. It stands for 0, and cannot be told from it


class NegativeBinomial(Poisson):
    """alpha is 1 / k."""

    name = "negative-binomial"
    title = "negative binomial"
    sides = (Side("dispersion", "minus log", "k, in the variance mu + mu^2 / k", "the Poisson family"),)

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        mean = self.link.mean(eta)
        return _kernel(y, self.link.log_mean(eta), mean, sides["dispersion"] * mean)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        return super().normaliser(y, trials, sides) + log_rising(sides["dispersion"], y)

    def starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        mean = self._rate(eta)
        return {"dispersion": np.clip(((y - mean) ** 2 - mean).sum(axis=-1) / (mean**2).sum(axis=-1), 0.01, 3)}

    def _excess(self, mean: Array, values: Values) -> Array:
        """Return alpha mu, the share by which the variance exceeds the mean."""
        return np.maximum(values["dispersion"] * mean, _LEAST_EXCESS)

    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        mean = self._rate(eta)
        return mean * (1 + self._excess(mean, values))

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        mean = self._rate(eta)
        excess = self._excess(mean, values)
        return 1 - special.betainc(y + 1, mean / excess, excess / (1 + excess))

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        mean = self._rate(eta)
        excess = self._excess(mean, values)
        return 1.0 * rng.poisson(np.minimum(rng.gamma(mean / excess, excess), LARGEST_MEAN))


class NegativeBinomialLinear(NegativeBinomial):
    """alpha is k / mu, so that the variance is mu (1 + k)."""

    name = "negative-binomial-linear"
    title = "negative binomial, with a variance proportional to the mean"
    sides = (Side("dispersion", "log", "k, in the variance mu (1 + k)", "the Poisson family"),)

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        k, log_mean = sides["dispersion"], self.link.log_mean(eta)
        return _kernel(y, log_mean, self.link.mean(eta), k) + log_rising(k * exp(-log_mean), y)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        return Poisson.normaliser(self, y, trials, sides)

    def starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        mean = self._rate(eta)
        return {"dispersion": np.maximum(((y - mean) ** 2).sum(axis=-1) / mean.sum(axis=-1) - 1, 0.1)}

    def _excess(self, mean: Array, values: Values) -> Array:
        return np.maximum(values["dispersion"], _LEAST_EXCESS)


def _kernel(y: Array, log_mean: Taylor, mean: Taylor, excess: Taylor) -> Taylor:
    """Return y log mu - (y + 1 / alpha) log(1 + alpha mu), given the excess alpha mu."""
    return (log_mean - log1p(excess)) * y - mean * log1p_ratio(excess)
