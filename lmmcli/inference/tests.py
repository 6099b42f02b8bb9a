"""t and F tests of L beta = rhs, by each method for the denominator degrees of freedom."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from lmmcli.arrays import Array
from lmmcli.engine.fit import Fit
from lmmcli.lazy import cached_property
from lmmcli.linalg import cholesky, singular_values, triangular_inverse

Ddf = Literal["satterthwaite", "kenward-roger", "kenward-roger-linear", "residual", "asymptotic"]
Information = Literal["auto", "expected", "observed"]
Alternative = Literal["two-sided", "less", "greater"]
NORMAL_DF = 1e10  # stands in for infinite df in the t distribution


class Estimates(NamedTuple):
    """NaN where there is none; `df` is infinite for the asymptotic test."""

    estimate: Array
    std_error: Array
    df: Array

    def only(self, valid: Array) -> "Estimates":
        return Estimates(*(np.where(valid, column, np.nan) for column in self))

    def limits(self, critical: Array, alternative: Alternative) -> tuple[Array, Array]:
        half = critical * self.std_error
        return (
            self.estimate - half * (np.nan if alternative == "less" else 1),
            self.estimate + half * (np.nan if alternative == "greater" else 1),
        )

    def columns(self, confidence: float, alternative: Alternative = "two-sided", margin: float = 0) -> dict[str, Array]:
        """estimate, std_error, df, t, p, lower and upper."""
        t, sides = (self.estimate - margin) / self.std_error, 1 + (alternative == "two-sided")
        lower, upper = self.limits(t_quantile((1 - confidence) / sides, self.df), alternative)
        p = sides * special.stdtr(np.minimum(self.df, NORMAL_DF), -extremity(t, alternative))
        return {**self._asdict(), "t": t, "p": p, "lower": lower, "upper": upper}


def extremity(t: Array, alternative: Alternative) -> Array:
    """How far t lies in the direction of the alternative."""
    return np.abs(t) if alternative == "two-sided" else -t if alternative == "less" else t


def t_quantile(tail: float, df: Array) -> Array:
    return -special.stdtrit(np.minimum(df, NORMAL_DF), tail)


class FTest(NamedTuple):
    f: float = np.nan
    num_df: int | None = None
    den_df: float = np.nan
    p: float = np.nan
    unscaled: float = np.nan  # f before Kenward-Roger's scale factor


class Tester:
    def __init__(self, fit: Fit, ddf: Ddf, information: Information = "auto") -> None:
        self.fit, self.ddf = fit, ddf
        self.adjusts = ddf.startswith("kenward-roger")
        self.fixed_df = {"residual": float(fit.model.n - fit.model.p), "asymptotic": np.inf}.get(ddf)
        one_variance = fit.model.residual.n_parameters == 1
        self.uses_expected = self.adjusts and (information == "expected" or (information == "auto" and one_variance))

    @property
    def W(self) -> Array:
        """The covariance matrix of theta."""
        return self.fit.expected_covariance if self.uses_expected else self.fit.observed_covariance

    @cached_property
    def covariance(self) -> Array:
        """The covariance matrix of beta: Phi, or Kenward-Roger's Phi_A."""
        if not self.adjusts:
            return self.fit.Phi
        return self.fit.Phi + 2 * self.fit.point.kenward_roger(self.W, second=self.ddf == "kenward-roger")

    @cached_property
    def _forms(self) -> Array:
        """The matrices whose quadratic forms a t test needs: Phi_A, Phi and each J_r."""
        forms = np.array([self.covariance, self.fit.Phi])
        return forms if self.fixed_df and not self.fit.n_unidentified else np.concatenate([forms, self.fit.point.J])

    def estimates(self, L: Array) -> Estimates:
        forms = (
            np.array([((L @ form) * L).sum(axis=1) for form in self._forms])
            if L.size > 10_000
            else ((L @ self._forms) * L).sum(axis=2)
        )
        return self._finish(L @ self.fit.beta, forms, L @ self._drift)

    def differences(self, L: Array, first: Array, second: Array) -> Estimates:
        """The estimates of L[first] - L[second], without a row of L for each pair."""
        L = L - L[second[:1]].sum(axis=0)  # what all rows share would only cost precision
        forms = np.empty((len(self._forms), len(first)))
        for form, row in zip(self._forms, forms):
            C = L @ form @ L.T
            row[:] = C[first, first] + C[second, second] - 2 * C[first, second]
        values, drift = L @ self.fit.beta, L @ self._drift
        return self._finish(values[first] - values[second], forms, drift[first] - drift[second])

    @cached_property
    def _drift(self) -> Array:
        """How beta moves along each direction that the data do not identify, (p, directions)."""
        if not self.fit.n_unidentified:
            return np.zeros((self.fit.model.p, 0))
        return (self.fit.flat_directions @ self.fit.point.beta_slopes()).T

    def _finish(self, estimate: Array, forms: Array, drift: Array) -> Estimates:
        variance, plain, slopes = forms[0], forms[1], forms[2:]
        variance = np.where(variance > 0, variance, np.nan)
        if self.fit.n_unidentified:
            variance[np.abs(self.fit.flat_directions @ slopes).max(axis=0) > 1e-6 * plain] = np.nan
            estimate = np.where(np.abs(drift).max(axis=1) ** 2 > 1e-12 * plain, np.nan, estimate)
        df = self.fixed_df or 2 * plain * plain / ((self.W @ slopes) * slopes).sum(axis=0)
        return Estimates(estimate, np.sqrt(variance), df + 0 * variance)

    @cached_property
    def _whitened(self) -> tuple[Array, Array, Array]:
        """A root of Phi, and beta and the forms in the coordinates where Phi is the identity."""
        root = cholesky(self.fit.Phi)
        inverse = triangular_inverse(root, lower=True)
        return root, inverse @ self.fit.beta, inverse @ self._forms @ inverse.T

    def f_test(self, L: Array, rhs: Array | None = None) -> FTest:
        """L has independent rows. They are rotated to the eigenvectors of L Phi L' and scaled to unit variance."""
        h = len(L)
        if not h:
            return FTest(num_df=0)
        root, beta, forms = self._whitened
        left, sizes, rows = singular_values(L.dot(root))
        deviation, U = rows.dot(beta), rows @ forms[2:] @ rows.T
        if rhs is not None:
            deviation = deviation - rhs @ left / sizes
        if self.fit.n_unidentified and np.abs(np.tensordot(self.fit.flat_directions, U, 1)).max() > 1e-6:
            return FTest(num_df=h)
        scale, unscaled = 1.0, float(deviation.dot(deviation)) / h
        if self.adjusts:
            df, scale = _kenward_roger(U, self.W)
            try:
                whitened = triangular_inverse(cholesky(rows @ forms[0] @ rows.T), lower=True) @ deviation
            except np.linalg.LinAlgError:
                return FTest(num_df=h)
            unscaled = float(whitened @ whitened) / h
        else:
            df = self.fixed_df or _satterthwaite(U.diagonal(0, 1, 2), self.W)
        if not (df > 0 and scale > 0):
            return FTest(num_df=h)
        f = scale * unscaled
        return FTest(f, h, df, float(special.chdtrc(h, h * f) if df == np.inf else special.fdtrc(h, df, f)), unscaled)


def _satterthwaite(slopes: Array, W: Array) -> float:
    nu: list[float] = [2 / x if x else np.inf for x in slopes.T.dot(W).dot(slopes).diagonal().tolist()]
    if max(nu) - min(nu) <= 1e-5 * max(nu):
        return sum(nu) / len(nu)
    if min(nu) <= 2:
        return 2.0
    excess = sum(2 / (x - 2) for x in nu)  # E - h
    return 2 + 2 * len(nu) / excess if excess else np.inf


def _kenward_roger(U: Array, W: Array) -> tuple[float, float]:
    """The denominator df and the scale of F."""
    h, traces, flat = U.shape[1], np.trace(U, 0, 1, 2), U.reshape(len(U), -1)
    a1, a2 = traces @ W @ traces, (W * (flat @ flat.T)).sum()
    if abs(a1 - h * a2) <= 1e-9 * h * a2:
        return float(2 * h / a2), 1.0
    B, g = (a1 + 6 * a2) / (2 * h), ((h + 1) * a1 - (h + 4) * a2) / ((h + 2) * a2)
    c1, c2, c3 = np.array([g, h - g, h + 2 - g]) / (3 * h + 2 * (1 - g))
    df = 4 + (h + 2) / (((1 - a2 / h) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B) - 1)
    return float(df), float(df * (1 - a2 / h) / (df - 2))
