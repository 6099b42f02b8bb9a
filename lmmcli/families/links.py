"""The links between a response's mean and the linear predictor eta."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.functions import exp, log, log1m_exp, log1p_exp, log_normal_cdf, reciprocal
from lmmcli.families.taylor import Taylor

_LOWEST_CLOGLOG, _HIGHEST_CLOGLOG = -200.0, 50.0  # beyond these, third derivatives overflow


class Link(ABC):
    name: str
    ratio: str | None = None  # what the exponential of a difference in eta is called, if it has a meaning
    # Where the mean is within rounding error of the ends of its range. None if no eta gets there.
    ends: tuple[float, float] | None = None

    @abstractmethod
    def eta(self, mean: Array) -> Array: ...

    @abstractmethod
    def log_mean(self, eta: Taylor) -> Taylor: ...

    def mean(self, eta: Taylor) -> Taylor:
        return exp(self.log_mean(eta))

    def inverse(self, eta: Array) -> Array:
        """Return the mean, without derivatives."""
        mean: Array = self.mean(Taylor.constant(eta)).value
        return mean


class Log(Link):
    name = "log"
    ratio = "ratio of means"
    ends = (-40.0, 40.0)

    def eta(self, mean: Array) -> Array:
        return np.log(mean)

    def log_mean(self, eta: Taylor) -> Taylor:
        return eta


class Identity(Link):
    name = "identity"

    def eta(self, mean: Array) -> Array:
        return mean

    def log_mean(self, eta: Taylor) -> Taylor:
        return log(eta)

    def mean(self, eta: Taylor) -> Taylor:
        return eta


class Sqrt(Link):
    name = "sqrt"

    def eta(self, mean: Array) -> Array:
        return np.sqrt(mean)

    def log_mean(self, eta: Taylor) -> Taylor:
        return log(eta * eta)

    def mean(self, eta: Taylor) -> Taylor:
        return eta * eta


class Reciprocal(Link):
    name = "inverse"

    def eta(self, mean: Array) -> Array:
        return 1 / mean

    def log_mean(self, eta: Taylor) -> Taylor:
        return -log(eta)

    def mean(self, eta: Taylor) -> Taylor:
        return reciprocal(eta)


class ProbabilityLink(Link):
    """The mean is a probability: the distribution function at eta of an error with `latent_variance`."""

    latent_variance: float

    @abstractmethod
    def log_complement(self, eta: Taylor) -> Taylor:
        """Return log(1 - mean)."""

    def log_sequence(self, events: Array, trials: Array, eta: Taylor) -> Taylor:
        """Return the log probability of one sequence of trials with so many events."""
        return self.log_mean(eta) * events + self.log_complement(eta) * (trials - events)


class Logit(ProbabilityLink):
    name = "logit"
    ratio = "odds ratio"
    ends = (-40.0, 40.0)
    latent_variance = math.pi**2 / 3

    def eta(self, mean: Array) -> Array:
        return special.logit(mean)

    def log_mean(self, eta: Taylor) -> Taylor:
        return -log1p_exp(-eta)

    def log_complement(self, eta: Taylor) -> Taylor:
        return -log1p_exp(eta)

    def log_sequence(self, events: Array, trials: Array, eta: Taylor) -> Taylor:
        return eta * events + log1p_exp(eta) * -trials


class Probit(ProbabilityLink):
    name = "probit"
    ends = (-9.0, 9.0)
    latent_variance = 1.0

    def eta(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def log_mean(self, eta: Taylor) -> Taylor:
        return log_normal_cdf(eta)

    def log_complement(self, eta: Taylor) -> Taylor:
        return log_normal_cdf(-eta)


class Cloglog(ProbabilityLink):
    name = "cloglog"
    ratio = "hazard ratio"
    ends = (-40.0, 3.7)
    latent_variance = math.pi**2 / 6

    def eta(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def log_mean(self, eta: Taylor) -> Taylor:
        return log1m_exp(self.log_complement(eta))

    def log_complement(self, eta: Taylor) -> Taylor:
        return -exp(eta.clip(_LOWEST_CLOGLOG, _HIGHEST_CLOGLOG))


LINKS: dict[str, Link] = {
    link.name: link for link in (Logit(), Probit(), Cloglog(), Log(), Sqrt(), Identity(), Reciprocal())
}
