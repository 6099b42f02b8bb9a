"""V for every structure, as an n x n matrix, from the data and the definitions in docs/methods.md.

It shares no code with the product. Its parameters are the estimates of the `variance` table, in that table's order.
They may be complex, so that complex steps give derivatives.
"""

from typing import NamedTuple

import numpy as np

from oracle import Dense

KERNELS = {
    "exponential": lambda h: np.exp(-h),
    "gaussian": lambda h: np.exp(-(h**2)),
    "rational-quadratic": lambda h: 1 / (1 + h**2),
    "linear": lambda h: (1 - h) * (h.real < 1),
    "spherical": lambda h: (1 - 1.5 * h + 0.5 * h**3) * (h.real < 1),
}
VARIANCE_PER_TIME = ("unstructured", "antedependence", "factor-analytic")
PATTERN_OF_TERM = {"cs": "cs", "toep": "toeplitz", "ar1": "ar1", "diag": "independent"}


class Term(NamedTuple):
    """A random term, or its part in one stratum, outside which Z is zero."""

    Z: np.ndarray  # (n, k)
    group: np.ndarray  # each row's position in K
    K: np.ndarray  # the relationship between all levels
    shape: str = "us"
    homogeneous: bool = False
    rank: int = 0


def take(values, count):
    return np.array([next(values) for _ in range(count)])


def same(data, columns):
    """Which pairs of rows agree in these columns."""
    agree = np.ones((len(data["y"]), len(data["y"])), bool)
    for name in [columns] if isinstance(columns, str) else columns or []:
        agree &= data[name][:, None] == data[name]
    return agree


def arma_correlations(phi, theta, count):
    """From the stationary covariance of the state space form: S = T S T' + r r' (Harvey's)."""
    size = max(len(phi), len(theta) + 1)
    T = np.eye(size, k=1) + np.outer(np.append(phi, np.zeros(size - len(phi))), np.eye(size)[0])
    r = np.concatenate([[1], theta, np.zeros(size - 1 - len(theta))])
    S = np.linalg.solve(np.eye(size**2) - np.kron(T, T), np.outer(r, r).ravel()).reshape(size, size)
    return np.array([(np.linalg.matrix_power(T, lag) @ S)[0, 0] for lag in range(count)]) / S[0, 0]


def correlations(options, times, values):
    """Over the sorted times."""
    name, k = options.get("structure", "independent"), len(times)
    lag = np.abs(np.arange(k)[:, None] - np.arange(k))
    bands = min(options.get("bands", k), k)
    if name == "independent":
        return np.eye(k)
    if name in ("cs", "banded"):
        return np.where(lag == 0, 1, next(values) * (lag < bands))
    if name == "ar1":
        return np.array([np.prod([rho] * power) for rho in take(values, 1) for power in range(k)])[lag]
    if name == "ar-time":
        return next(values) ** np.abs(times[:, None] - times)
    if name == "toeplitz":
        return np.concatenate([[1], take(values, bands - 1), np.zeros(k - bands)])[lag]
    if name == "arma":
        p, q = options.get("order", [1, 1])
        return arma_correlations(take(values, p), take(values, q), k)[lag]
    if name == "antedependence":
        adjacent = take(values, k - 1)
        return np.array([[adjacent[min(i, j) : max(i, j)].prod() for j in range(k)] for i in range(k)])
    assert name == "unstructured"
    upper = np.array([[next(values) if i < j < i + bands else 0 for j in range(k)] for i in range(k)])
    return upper + upper.T + np.eye(k)


def common_part(k, rank, values):
    """L L', with L zero above its diagonal."""
    factors = np.array([np.append(np.zeros(j), take(values, k - j)) for j in range(rank)])
    return factors.T @ factors


def variances(k, heterogeneous, values):
    return take(values, k) if heterogeneous else np.repeat(next(values), k)


def covariances(options, times, values):
    name, k = options.get("structure"), len(times)
    diagonal = variances(k, options.get("heterogeneous", name in VARIANCE_PER_TIME), values)
    if name == "factor-analytic":
        return np.diag(diagonal) + common_part(k, options.get("rank", 1), values)
    sd = np.sqrt(diagonal)
    return np.outer(sd, sd) * correlations(options, times, values)


def G_matrix(term, values):
    k = term.Z.shape[1]
    if term.shape == "us":
        diagonal = take(values, k)
        upper = np.array([[next(values) if i < j else 0 for j in range(k)] for i in range(k)])
        return np.diag(diagonal) + upper + upper.T
    if term.shape == "rr":
        return common_part(k, term.rank, values)
    if term.shape == "fa":
        return np.diag(take(values, k)) + common_part(k, term.rank, values)
    options = {"structure": PATTERN_OF_TERM[term.shape], "heterogeneous": not term.homogeneous}
    return covariances(options, np.arange(k), values)


def one_structure(data, options, values, has_variances):
    """Between all rows, as if they were of one subject."""
    name, n = options.get("structure", "independent"), len(data["y"])
    if name in KERNELS:
        variance = next(values) if has_variances else 1
        distance = np.sqrt(sum((data[axis][:, None] - data[axis]) ** 2 for axis in options["coordinates"]))
        return variance * KERNELS[name](distance / next(values))
    times, slot = np.unique(data[options["time"]] if "time" in options else np.arange(n), return_inverse=True)
    matrix = covariances(options, times, values) if has_variances else correlations(options, times, values)
    return matrix[np.ix_(slot, slot)]


def with_nugget_and_function(R, data, options, values):
    if options.get("nugget"):
        R = R + next(values) * np.eye(len(R))
    if "variance" not in options:
        return R
    ((form, column),) = options["variance"].items()
    if form == "levels":
        levels, codes = np.unique(data[column], return_inverse=True)
        multiple = np.append(1, take(values, len(levels) - 1))[codes]
    elif form == "power":
        multiple = np.abs(data[column]) ** next(values)
    else:
        multiple = np.exp(next(values) * data[column])
    return R * np.outer(multiple, multiple)


def pattern(data, options, values):
    if "sum" in options:
        R = sum(pattern(data, part, values) for part in options["sum"])
    elif "product" in options:
        factors = [one_structure(data, part, values, i == 0) for i, part in enumerate(options["product"])]
        R = np.prod(factors, axis=0) * same(data, options.get("subject"))
    elif "structure" in options and options["structure"] != "independent":
        R = one_structure(data, options, values, True) * same(data, options.get("subject"))
    else:
        R = one_structure(data, options, values, True) * np.eye(len(data["y"]))
    return with_nugget_and_function(R, data, options, values)


class Structured(Dense):
    """`terms` lists each Term, and `residual` is as in a spec, with nothing left to inheritance."""

    def __init__(self, data, X, terms, residual, weights=None, reml=True):
        super().__init__(data, X, data.y, terms, residual, weights, reml)
        self.columns = {name: np.array(data[name].tolist()) for name in data}

    def parts(self, theta):
        values, n = iter(theta), len(self.y)
        Gs = [G_matrix(term, values) for term in self.terms]
        strata = self.columns[self.residual["by"]] if "by" in self.residual else np.zeros(n)
        R = np.zeros((n, n), theta.dtype)
        for stratum in np.unique(strata):
            rows = np.flatnonzero(strata == stratum)
            inside = {name: column[rows] for name, column in self.columns.items()}
            R[np.ix_(rows, rows)] = pattern(inside, self.residual, values)
        assert next(values, None) is None
        return Gs, R / np.sqrt(np.outer(self.weights, self.weights))

    def V(self, theta):
        Gs, V = self.parts(theta)
        for G, term in zip(Gs, self.terms):
            V = V + term.Z @ G @ term.Z.T * term.K[np.ix_(term.group, term.group)]
        return V


def additive_relationships(parents):
    """A = T D T' (Henderson). `parents` has the positions of each animal's known parents, which come before it."""
    n = len(parents)
    halves = np.zeros((n, n))
    for animal, known in enumerate(parents):
        np.add.at(halves[animal], known, 0.5)
    T = np.linalg.inv(np.eye(n) - halves)
    mendelian = np.zeros(n)
    for animal, known in enumerate(parents):
        mendelian[animal] = 1 - (T[known] ** 2 @ mendelian).sum() / 4
    return T * mendelian @ T.T
