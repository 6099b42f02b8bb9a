"""A family with zeros of its own: a row is 0 with the probability pi, and else comes from the family."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.families.family import Family, Side, Sides, Values
from lmmcli.families.functions import exp, log, log1m_exp, log1p
from lmmcli.families.taylor import Taylor, where

_STAND_IN = 0.5  # for a zero, within the range of any continuous family
_MOST_DOUBLINGS = 64


class _WithZeros(Family):
    zeros: Side

    def __init__(self, base: Family) -> None:
        super().__init__(base.link)
        self.base = base
        self.name = base.name
        self.title = base.title
        self.response = base.response
        self.sides = (*base.sides, self.zeros)

    def rough_eta(self, y: Array, trials: Array) -> Array:
        return self.base.rough_eta(self._filled(y), trials)

    def _filled(self, y: Array) -> Array:
        """Return y with the mean of the others in place of each zero."""
        is_positive = y > 0
        return np.where(is_positive, y, y.sum(axis=-1, keepdims=True) / is_positive.sum(axis=-1, keepdims=True))

    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        return self.base.variance(trials, eta, values)

    def _log_zero(self, eta: Taylor, sides: Sides) -> Taylor:
        """Return the log probability that the family itself gives a count of 0."""
        return self.base.kernel(np.zeros(()), np.ones(()), eta, sides)

    def _base_starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        """Return the family's starts, for which each zero is put one typical step from its fitted value."""
        ratios = np.where(y > 0, y / self.link.inverse(eta), np.nan)
        stand_in = self.link.inverse(eta) * np.nanquantile(ratios, 0.16, axis=-1, keepdims=True)
        return self.base.starts(np.where(y > 0, y, stand_in), trials, eta)


class Inflated(_WithZeros):
    """The family's counts may be 0 as well (Lambert 1992)."""

    zeros = Side("zeros", "logit", "the probability of an extra zero", "no extra zeros")

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        pi, own = sides["zeros"], self.base.kernel(y, trials, eta, sides)
        return where(y == 0, log(pi + (1.0 - pi) * exp(own)), log1p(-pi) + own)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        return self.base.normaliser(y, trials, sides)

    def starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        return self._base_starts(y, trials, eta) | {"zeros": np.maximum((y == 0).mean(axis=-1) / 2, 0.01)}

    def pull(self, y: Array, trials: Array) -> Array:
        return self.base.pull(y, trials)

    def mean(self, eta: Taylor, sides: Sides) -> Taylor:
        return (1.0 - sides["zeros"]) * self.link.mean(eta)

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        return values["zeros"] + (1 - values["zeros"]) * self.base.cdf(y, trials, eta, values)

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        return self.base.draw(rng, trials, eta, values) * (rng.random(eta.shape) >= values["zeros"])


class Hurdle(_WithZeros):
    """All zeros are its own, and the family is truncated to lie above 0 (Mullahy 1986)."""

    zeros = Side("zeros", "logit", "the probability of a zero", "no zeros")

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        own = self.base.kernel(np.where(y == 0, _STAND_IN, y), trials, eta, sides)
        if self.is_discrete:
            own = own - log1m_exp(self._log_zero(eta, sides))
        return where(y == 0, Taylor.constant(0.0), own)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        pi, own = sides["zeros"], self.base.normaliser(np.where(y == 0, _STAND_IN, y), trials, sides)
        return where(y == 0, log(pi), log1p(-pi) + own)

    def starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        return self._base_starts(y, trials, eta) | {"zeros": np.maximum((y == 0).mean(axis=-1), 0.01)}

    def pull(self, y: Array, trials: Array) -> Array:
        """A truncated count of 1 is as low as it can be."""
        return np.where(y == 0, np.nan, -1.0 * ((y == 1) & self.is_discrete))

    def mean(self, eta: Taylor, sides: Sides) -> Taylor:
        log_mean = self.link.log_mean(eta)
        if self.is_discrete:
            log_mean = log_mean - log1m_exp(self._log_zero(eta, sides))
        return (1.0 - sides["zeros"]) * exp(log_mean)

    def _truncated_cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        own = self.base.cdf(y, trials, eta, values)
        if not self.is_discrete:
            return own
        sides = {name: Taylor.constant(value) for name, value in values.items()}
        above_zero = -np.expm1(self._log_zero(Taylor.constant(eta), sides).value)
        return np.where(y > 0, np.clip(1 - (1 - own) / above_zero, 0, 1), 0)

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        return values["zeros"] + (1 - values["zeros"]) * self._truncated_cdf(y, trials, eta, values)

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        if self.is_discrete:
            own = self._truncated_quantile(rng.random(eta.shape), trials, eta, values)
        else:
            own = self.base.draw(rng, trials, eta, values)
        return own * (rng.random(eta.shape) >= values["zeros"])

    def _truncated_quantile(self, probability: Array, trials: Array, eta: Array, values: Values) -> Array:
        """Return the least count whose `_truncated_cdf` reaches the probability, by doubling and then bisection."""
        low, high = np.zeros(eta.shape), np.ones(eta.shape)
        for _ in range(_MOST_DOUBLINGS):
            is_short = self._truncated_cdf(high, trials, eta, values) < probability
            if not is_short.any():
                break
            low, high = np.where(is_short, high, low), np.where(is_short, 2 * high, high)
        for _ in range(int(np.log2(high.max()))):
            middle = np.ceil((low + high) / 2)
            is_short = self._truncated_cdf(middle, trials, eta, values) < probability
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return high
