"""The likelihood of a generalised mixed model as a textbook has it: scipy's densities, and dense matrices.

It shares no formula with the package. Derivatives in eta are numerical.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

INVERSE_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
    "sqrt": np.square,
    "identity": lambda eta: eta,
    "inverse": lambda eta: 1 / eta,
}


def distribution(family, mu, trials, values):
    """`values` are the package's: 1 / k for the negative binomial, the log of a shape, and so on."""
    d = values.get("dispersion")
    return {
        "binomial": lambda: (stats.binom, trials, mu),
        "beta-binomial": lambda: (stats.betabinom, trials, mu / d, (1 - mu) / d),
        "poisson": lambda: (stats.poisson, mu),
        "negative-binomial": lambda: (stats.nbinom, 1 / d, 1 / (1 + d * mu)),
        "negative-binomial-linear": lambda: (stats.nbinom, mu / d, 1 / (1 + d)),
        "gamma": lambda: (stats.gamma, np.exp(d), 0, mu / np.exp(d)),
        "beta": lambda: (stats.beta, mu * np.exp(d), (1 - mu) * np.exp(d)),
        "student": lambda: (stats.t, 1 / values["df"], mu, np.exp(d)),
    }[family]()


def log_density(family, link, zeros, y, trials, eta, values):
    if family == "ordinal":
        cuts = np.concatenate([[-np.inf], values["thresholds"], [np.inf]])
        return np.log(
            INVERSE_LINKS[link](cuts[y.astype(int) + 1] - eta) - INVERSE_LINKS[link](cuts[y.astype(int)] - eta)
        )
    law, *parameters = distribution(family, INVERSE_LINKS[link](eta), trials, values)
    is_discrete = hasattr(law, "pmf")
    own = law.logpmf(y, *parameters) if is_discrete else law.logpdf(np.where(y == 0, 0.5, y), *parameters)
    if zeros is None:
        return own
    pi, at_zero = values["zeros"], law.pmf(0, *parameters) if is_discrete else 0
    if zeros == "inflated":
        return np.log(pi * (y == 0) + (1 - pi) * np.exp(own))
    return np.where(y == 0, np.log(pi), np.log1p(-pi) + own - np.log1p(-at_zero))


def slopes(function, eta, h):
    """The function of eta, and its first two derivatives, from five points."""
    f = function(eta + h * np.arange(-2, 3)[:, None])
    return f[2], np.array([1, -8, 0, 8, -1]) @ f / (12 * h), np.array([-1, 16, -30, 16, -1]) @ f / (12 * h * h)


def laplace(density, fixed, covariance, near, X=None, h=4e-3):
    """-2l, where eta is `fixed` plus a normal vector of this covariance. With X, its effects are integrated too."""
    values, vectors = np.linalg.eigh(covariance)
    B = vectors[:, values > 1e-12] * np.sqrt(values[values > 1e-12])
    prior = np.ones(B.shape[1])
    if X is not None:
        B, prior = np.hstack([B, X]), np.append(prior, np.zeros(X.shape[1]))
    v = np.linalg.lstsq(B, near - fixed, rcond=1e-6)[0]
    for _ in range(50):
        l, first, second = slopes(density, fixed + B @ v, h)
        M = B.T @ (-second[:, None] * B) + np.diag(prior)
        step = np.linalg.solve(M, B.T @ first - prior * v)
        if np.abs(step).max(initial=0) < 1e-10:
            break
        v += step
    return -2 * l.sum() + prior @ v**2 + np.linalg.slogdet(M)[1] - (prior == 0).sum() * np.log(2 * np.pi)


def draw(rng, family, link, zeros, eta, trials):
    values = {"dispersion": 2.0 if family in ("gamma", "beta") else 0.3, "df": 0.2}
    if family == "ordinal":
        return np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0.3, 1.5])
    law, *parameters = distribution(family, INVERSE_LINKS[link](eta), trials, values)
    y = law.rvs(*parameters, random_state=rng)
    return y * (rng.random(len(y)) > 0.25) if zeros else y


def survey(seed, family, link=None, zeros=None, groups=12, size=5, sd=0.6):
    """Rows in groups `id`, crossed with raters, and a response y of the family. `n` has the trials."""
    rng = np.random.default_rng(seed)
    link = link or {"student": "identity"}.get(family, "log" if family[0] in "png" else "logit")
    n = groups * size
    data = pd.DataFrame({"id": np.arange(n) // size, "time": np.arange(n) % size, "rater": rng.integers(5, size=n)})
    data = data.assign(x=rng.uniform(-1, 1, n), arm=np.where(data.id % 2, "B", "A"), f=rng.choice(["p", "q", "r"], n))
    data = data.assign(n=rng.integers(3, 9, n), w=rng.uniform(0.5, 2, n))
    eta = 0.4 * data.x + 0.5 * (data.arm == "B") + sd * rng.normal(size=groups)[data.id]
    eta = {"sqrt": 4 + eta, "identity": 12 + 2 * eta, "inverse": 1 + eta / 8, "log": 1 + eta}.get(link, eta)
    return data.assign(y=draw(rng, family, link, zeros, eta.to_numpy(), data.n.to_numpy()))


def keys_of(family, **keys):
    """The keys of a spec that fits `survey`."""
    return {"family": family, **({"trials": "n"} if family in ("binomial", "beta-binomial") else {}), **keys}
