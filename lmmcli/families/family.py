"""What the engine and the analyses need of a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.families.functions import exp, log1p_exp
from lmmcli.families.links import Link, ProbabilityLink
from lmmcli.families.taylor import Taylor

Sides = Mapping[str, Taylor]  # the value of each of a family's own parameters in each row, by the name of its side
Values = Mapping[str, Array]  # the same, without derivatives


class Side(NamedTuple):
    """One of a family's own parameters. Tables show a linear predictor a, and densities take its `value`.

    The value is a itself for `plain`, exp(a) for `log`, exp(-a) for `minus log` and logistic(a) for `logit`. In the
    last three, a value of 0 gives a simpler family, and an estimate may lie exactly there.
    """

    name: str
    scale: Literal["plain", "log", "minus log", "logit"]
    meaning: str = ""  # of exp(a), or of logistic(a)
    at_zero: str = ""  # what a value of 0 amounts to

    def value(self, predictor: Taylor) -> Taylor:
        if self.scale == "plain":
            return predictor
        if self.scale == "logit":
            return exp(-log1p_exp(-predictor))
        return exp(predictor if self.scale == "log" else -predictor)

    def predictor(self, value: Array) -> Array:
        if self.scale == "plain":
            return value
        if self.scale == "logit":
            return special.logit(value)
        return np.log(value) if self.scale == "log" else -np.log(value)


class Family(ABC):
    """The distribution of a row's response y, given eta. `trials` is 1 unless the family has them.

    Its log density is `kernel` plus `normaliser`, which is free of eta, and so is left out of the search for a mode.
    """

    name: str
    title: str  # in a sentence
    links: tuple[str, ...]  # the default comes first
    response: Literal["events", "counts", "positive", "shares", "numbers", "categories"]
    sides: tuple[Side, ...] = ()

    def __init__(self, link: Link) -> None:
        self.link = link

    @property
    def is_discrete(self) -> bool:
        return self.response in ("events", "counts", "categories")

    @abstractmethod
    def kernel(self, y: Array, trials: Array, eta: Taylor, sides: Sides) -> Taylor: ...

    @abstractmethod
    def normaliser(self, y: Array, trials: Array, sides: Sides) -> Taylor:
        """Return the rest of the log density. For counts it is 0 at y = 0."""

    @abstractmethod
    def rough_eta(self, y: Array, trials: Array) -> Array:
        """Return a finite eta for each row that about reproduces its response."""

    def starts(self, y: Array, trials: Array, eta: Array) -> dict[str, Array | float]:
        """Return a value to start from for each side, given a rough fit. y is (..., n), and each value (...)."""
        return {}

    def pull(self, y: Array, trials: Array) -> Array:
        """Return 1 or -1 for a row whose density rises without end as eta goes that way, and else 0.

        It is NaN for a row whose density does not depend on eta.
        """
        return np.zeros(y.shape)

    def mean(self, eta: Taylor, sides: Sides) -> Taylor:
        """Return the expected response, for one trial."""
        return self.link.mean(eta)

    @abstractmethod
    def variance(self, trials: Array, eta: Array, values: Values) -> Array:
        """Return the variance of y. With `zeros`, it is that of the family alone."""

    @abstractmethod
    def cdf(self, y: Array, trials: Array, eta: Array, values: Values) -> Array:
        """Return the probability of y or less, for a y within the family's range."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, trials: Array, eta: Array, values: Values) -> Array: ...

    def latent_variance(self, eta: Array, values: Values) -> Array:
        """Return what stands for the residual variance on the link scale, at a typical row's eta.

        These are the log-normal and the delta method of Nakagawa, Johnson and Schielzeth (2017).
        """
        mean = self.link.mean(Taylor.of_eta(eta, 1))
        by_delta: Array = self.variance(np.ones(()), eta, values) / mean.derivative(1) ** 2
        return np.log1p(by_delta) if self.link.name == "log" else by_delta


class ProbabilityFamily(Family):
    """One whose mean is a probability."""

    link: ProbabilityLink
    links = ("logit", "probit", "cloglog")
