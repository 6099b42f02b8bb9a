"""Forward differentiation, against central differences of the values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmmcli.covariance.jet import Jet, stack, where

A, B = np.divmod(np.arange(9), 3)
FORMULAS = [
    lambda t: (t[A] * t[B]).sqrt() * t[3] ** np.abs(A - B),
    lambda t: 1 / (1 + (t[1:][A] - t[0]) ** 2) - (A * t[2]).exp() / t[B],
    lambda t: where(A == B, 1.0, stack([t[0] * t[1], 2 - t[2], t[3] / t[0]])[A] * t[B]),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_derivatives_are_those_of_the_values(formula):
    theta, rng = np.array([0.7, 1.3, 0.4, 0.6]), np.random.default_rng(0)

    def differences(function):
        return np.array([(function(theta + h) - function(theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)])

    jet = formula(Jet.of_parameters(theta, 2))
    second = differences(lambda t: formula(Jet.of_parameters(t, 1)).jacobian(4))
    weights, W = rng.normal(size=9), np.cov(rng.normal(size=(4, 9)))
    assert_allclose(jet.jacobian(4), differences(lambda t: formula(Jet.of_parameters(t, 0)).value), atol=1e-8)
    assert_allclose(jet.hessian_of_sum(weights, 4), second @ weights, atol=1e-7)
    assert_allclose(jet.hessian_against(W), np.tensordot(W, second), atol=1e-7)


def test_powers_of_zero_have_finite_derivatives():
    jet = Jet.of_parameters(np.zeros(1), 2)[0] ** np.arange(4.0)
    assert_allclose(jet.value, [1, 0, 0, 0])
    assert_allclose(jet.jacobian(1), [[0, 1, 0, 0]], atol=1e-90)
    assert_allclose(jet.hessian_against(np.eye(1)), [0, 0, 2, 0], atol=1e-90)
