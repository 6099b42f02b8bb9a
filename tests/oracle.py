"""The textbook formulas on n x n matrices. They share no code with the engine, and V is built here from the data."""

import numpy as np
import pandas as pd


def pattern_matrix(options, times, theta):
    """Sigma over the sorted times, from variances and then covariances (linear patterns) or correlations."""
    name, k = options.get("structure", "independent"), len(times)
    each = options.get("heterogeneous", name == "unstructured")
    variances, rest = (theta[:k], theta[k:]) if each else (np.repeat(theta[:1], k), theta[1:])
    places = np.asarray(times, float) / np.diff(times).min() if name == "ar-time" else np.arange(k)
    off, bands = np.zeros((k, k), theta.dtype), options.get("bands", k)
    for number, (i, j) in enumerate(zip(*np.triu_indices(k, 1))):
        lag = places[j] - places[i]
        if name in ("ar1", "ar-time"):
            off[i, j] = rest[0] ** lag
        elif name != "independent" and lag < bands:
            off[i, j] = rest[{"toeplitz": lag - 1, "unstructured": number}.get(name, 0)]
    if name in ("ar1", "ar-time") or (each and name != "unstructured"):
        off = off * np.sqrt(np.outer(variances, variances))
    return off + off.T + np.diag(variances)


class Dense:
    """`terms` lists (Z, group, diagonal). theta holds each G's variances and covariances, then R's by stratum."""

    def __init__(self, data, X, y, terms, residual=None, weights=None, reml=True):
        self.data, self.X, self.y, self.terms, self.reml = data, X, np.asarray(y, float), terms, reml
        self.residual = residual or {}
        self.weights = np.ones(len(y)) if weights is None else np.asarray(weights)

    def parts(self, theta):
        """Each term's G, and R."""
        Gs, n, options = [], len(self.y), self.residual
        for Z, _, diagonal in self.terms:
            k = Z.shape[1]
            G, theta = np.diag(theta[:k]), theta[k:]
            if not diagonal:
                G[np.triu_indices(k, 1)], theta = theta[: k * (k - 1) // 2], theta[k * (k - 1) // 2 :]
            Gs.append(G + np.triu(G, 1).T)
        strata = pd.factorize(self.data[options["by"]], sort=True)[0] if "by" in options else np.zeros(n, int)
        slot, times = pd.factorize(self.data[options["time"]], sort=True) if "time" in options else (0 * strata, [0])
        correlated = options.get("structure", "independent") != "independent"
        subject = self.data[options["subject"]].to_numpy() if correlated else np.arange(n)
        R = 0
        for stratum, own in enumerate(np.split(theta, strata.max() + 1)):
            inside = np.outer(strata == stratum, strata == stratum) & (subject[:, None] == subject)
            R = R + pattern_matrix(options, times, own)[np.ix_(slot, slot)] * inside
        return Gs, R / np.sqrt(np.outer(self.weights, self.weights))

    def V(self, theta):
        Gs, V = self.parts(theta)
        for G, (Z, group, _) in zip(Gs, self.terms):
            V = V + Z @ G @ Z.T * (group[:, None] == group)
        return V

    def first(self, theta):
        """By complex steps, which are exact to rounding."""
        return np.array([self.V(theta + 1e-30j * step).imag * 1e30 for step in np.eye(len(theta))])

    def second(self, theta):
        return np.array([(self.first(theta + h) - self.first(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))])

    def at(self, theta):
        X, y, V = self.X, self.y, self.V(theta)
        self.theta, self.S = theta, np.linalg.inv(V)
        self.Phi = np.linalg.inv(X.T @ self.S @ X)
        self.F = self.S @ X @ self.Phi
        self.P = self.S - self.F @ X.T @ self.S
        self.a, self.beta = self.P @ y, self.F.T @ y
        self.value = np.linalg.slogdet(V)[1] + y @ self.a + (len(y) - self.reml * X.shape[1]) * np.log(2 * np.pi)
        self.value -= self.reml * np.linalg.slogdet(self.Phi)[1]
        return self

    def derive(self):
        T, self.dV, self.ddV = self.P if self.reml else self.S, self.first(self.theta), self.second(self.theta)
        slope, TV, U = T - np.outer(self.a, self.a), T @ self.dV, self.dV @ self.a
        self.gradient = np.tensordot(self.dV, slope)
        self.expected = np.einsum("rij,sji->rs", TV, TV)
        self.average = U @ self.P @ U.T
        self.hessian = 2 * self.average - self.expected + np.tensordot(self.ddV, slope)
        self.J = self.F.T @ self.dV @ self.F
        return self

    def kenward_roger(self, W):
        VF = self.dV @ self.F
        linear = np.einsum("rs,rip,siq->pq", W, VF, self.P @ VF, optimize=True)
        return linear - self.F.T @ np.tensordot(W, self.ddV) @ self.F / 4

    def cooks_d(self, rows):
        """By deleting the rows and solving again."""
        keep = np.setdiff1d(np.arange(len(self.y)), rows)
        S, X = np.linalg.inv(self.V(self.theta)[np.ix_(keep, keep)]), self.X[keep]
        change = self.beta - np.linalg.solve(X.T @ S @ X, X.T @ S @ self.y[keep])
        return change @ np.linalg.solve(self.Phi, change) / len(change)
