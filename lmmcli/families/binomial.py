"""Events among independent trials."""

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.family import ProbabilityFamily, Sides, Values
from lmmcli.families.taylor import Taylor


class Binomial(ProbabilityFamily):
    name = "binomial"
    title = "binomial"
    response = "events"

    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor:
        return self.link.log_sequence(y, trials, eta)

    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        if np.all(trials == 1):
            return Taylor.constant(0.0)
        return Taylor.constant(special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1))

    def rough_eta(self, y: Array, trials: Array) -> Array:
        return self.link.eta((y + 0.5) / (trials + 1))

    def pull(self, y: Array, trials: Array) -> Array:
        return 1.0 * (y == trials) - (y == 0)

    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        p = self.link.inverse(eta)
        return trials * p * (1 - p)

    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        p = self.link.inverse(eta)
        if np.all(trials == 1):
            return np.where(y < 1, 1 - p, 1)
        return np.where(y < trials, special.betainc(np.maximum(trials - y, 1), y + 1, 1 - p), 1)

    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array:
        return 1.0 * rng.binomial(trials.astype(np.int64), self.link.inverse(eta))

    def latent_variance(self, eta: Array, values: Values) -> Array:
        """Return that of the error behind a single trial."""
        return np.full(np.shape(eta), self.link.latent_variance)
