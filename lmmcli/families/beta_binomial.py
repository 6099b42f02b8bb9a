"""Events among trials whose probability varies from row to row, as a beta distribution with precision 1 / alpha."""

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.binomial import Binomial
from lmmcli.families.family import Side, Sides, Values
from lmmcli.families.functions import exp, log_rising
from lmmcli.families.taylor import Taylor

_MOST_SUMMED = 2_000  # trials up to which `cdf` is exact. Beyond, a beta distribution with the same moments serves
_LEAST_ALPHA = 1e-10  # stands for 0 in the beta distribution, and cannot be told from it


class BetaBinomial(Binomial):
    name = "beta-binomial"
    title = "beta-binomial"
    sides = (Side("dispersion", "minus log", "the precision a + b", "the binomial family"),)

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        alpha = sides["dispersion"]
        log_p, log_q = self.link.log_mean(eta), self.link.log_complement(eta)
        of_events = log_p * y + log_rising(alpha * exp(-log_p), y)
        of_others = log_q * (trials - y) + log_rising(alpha * exp(-log_q), trials - y)
        return of_events + of_others

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        return super().normaliser(y, trials, sides) - log_rising(sides["dispersion"], trials)

    def starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        p = self.link.inverse(eta)
        excess = ((y - trials * p) ** 2 - trials * p * (1 - p)).sum(axis=-1)
        return {"dispersion": np.clip(excess / (trials * (trials - 1) * p * (1 - p)).sum(axis=-1), 0.01, 1)}

    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        correlation = values["dispersion"] / (1 + values["dispersion"])
        return super().variance(trials, eta, values) * (1 + (trials - 1) * correlation)

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        y, trials, p, alpha = np.broadcast_arrays(y, trials, self.link.inverse(eta), values["dispersion"])
        is_summed = trials <= _MOST_SUMMED
        precision = trials / (1 + (trials - 1) * alpha / (1 + alpha)) - 1
        cdf: Array = special.betainc(p * precision, (1 - p) * precision, np.minimum((y + 0.5) / trials, 1))
        cdf[is_summed] = _summed(y[is_summed], trials[is_summed], p[is_summed], alpha[is_summed])
        return cdf

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        a, b = _shapes(self.link.inverse(eta), values["dispersion"])
        return 1.0 * rng.binomial(trials.astype(np.int64), rng.beta(a, b))

    def latent_variance(self, eta: Array, values: Values) -> Array:
        """Return the binomial's, plus that of the beta distribution by the delta method."""
        p = self.link.mean(Taylor.of_eta(eta, 1))
        of_beta = p.value * (1 - p.value) * values["dispersion"] / (1 + values["dispersion"])
        return super().latent_variance(eta, values) + of_beta / p.derivative(1) ** 2


def _shapes(p: Array, alpha: Array) -> tuple[Array, Array]:
    precision = 1 / np.maximum(alpha, _LEAST_ALPHA)
    tiny = np.finfo(float).tiny
    return np.maximum(p * precision, tiny), np.maximum((1 - p) * precision, tiny)


def _summed(y: Array, trials: Array, p: Array, alpha: Array) -> Array:
    """Return the sum of the probabilities of 0 to y, each found from the one before."""
    a, b = _shapes(p, alpha)
    log_term = special.betaln(a, b + trials) - special.betaln(a, b)
    total: Array = np.exp(log_term)
    for j in range(int(y.max(initial=0))):
        rows = y > j
        left = trials[rows] - j
        log_term[rows] += np.log(left / (j + 1)) + np.log(a[rows] + j) - np.log(b[rows] + (left - 1))
        total[rows] += np.exp(log_term[rows])
    return np.minimum(total, 1)
