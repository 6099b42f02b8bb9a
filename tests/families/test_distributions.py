"""Each family's distribution function, moments and draws, against scipy's densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from lmmcli.families.functions import log_rising
from lmmcli.families.registry import FAMILIES
from lmmcli.families.taylor import Taylor
from lmmcli.models.distribution import distribution_of

from family_oracle import log_density

CASES = [(family, None) for family in FAMILIES]
CASES += [("poisson", "inflated"), ("negative-binomial", "hurdle"), ("gamma", "hurdle"), ("beta", "hurdle")]
VALUES = {name: np.array(value) for name, value in [("dispersion", 0.7), ("df", 0.2), ("zeros", 0.3)]}
VALUES["thresholds"] = np.array([-1, 0.2, 0.8])
TRIALS, ETA = np.array(7.0), 0.4


def built(name, zeros):
    distribution = distribution_of(name, None, zeros, None, 1)
    values = {side.name: VALUES.get(side.name) for side in distribution.built().sides}
    return distribution.built(), {"thresholds": VALUES["thresholds"]} if name == "ordinal" else values


@pytest.mark.parametrize(("name", "zeros"), CASES)
def test_the_distribution_function_adds_up_the_density(name, zeros):
    family, values = built(name, zeros)

    def density(y):
        return np.exp(log_density(name, family.link.name, zeros, np.asarray(y), TRIALS, ETA, values))

    if family.is_discrete:
        y = np.arange(4.0)
        assert_allclose(family.cdf(y, TRIALS, np.full(4, ETA), values), density(y).cumsum(), rtol=1e-9)
    else:
        area, _ = integrate.quad(density, -np.inf if name == "student" else 0, 0.6)
        assert_allclose(family.cdf(np.array(0.6), TRIALS, np.array(ETA), values), area + 0.3 * bool(zeros), rtol=1e-6)


@pytest.mark.parametrize(("name", "zeros"), CASES)
def test_draws_follow_the_distribution_function_and_the_moments(name, zeros):
    family, values = built(name, zeros)
    eta = np.full(20_000, ETA)
    y = family.draw(np.random.default_rng(0), TRIALS, eta, values)
    quartiles = np.quantile(y, [0.25, 0.5, 0.75], method="lower")
    assert_allclose((y[:, None] <= quartiles).mean(axis=0), family.cdf(quartiles, TRIALS, eta[:3], values), atol=0.012)
    if name != "ordinal":
        sides = {side: Taylor.constant(value) for side, value in values.items()}
        mean = family.mean(Taylor.constant(ETA), sides).value * (TRIALS if family.response == "events" else 1)
        assert abs(y.mean() - mean) < 4 * stats.sem(y)
    if name != "ordinal" and not zeros:
        assert_allclose(y.var(), family.variance(TRIALS, np.array(ETA), values), rtol=0.08)


@pytest.mark.parametrize("alpha", [0, 1e-12, 1e-5, 0.004, 0.03, 0.099, 0.11, 2, 1e4])
def test_the_rising_factorial_keeps_its_digits_down_to_zero(alpha):
    j = np.arange(12.0)
    found = log_rising(Taylor.of_eta(np.array([alpha], float), 3), 12.0).in_eta
    ratio = j / (1 + j * alpha)
    exact = [np.log1p(j * alpha).sum(), ratio.sum(), -(ratio**2).sum(), 2 * (ratio**3).sum()]
    assert_allclose(np.ravel(found), exact, rtol=1e-8, atol=1e-14)


def test_a_beta_binomial_of_many_trials_is_near_its_exact_sum():
    family, values = built("beta-binomial", None)
    p = family.link.inverse(np.array(ETA))
    found = family.cdf(np.array([300.0, 4000]), np.array(5000.0), np.array(ETA), values)
    assert_allclose(found, stats.betabinom.cdf([300, 4000], 5000, p / 0.7, (1 - p) / 0.7), atol=1e-3)
