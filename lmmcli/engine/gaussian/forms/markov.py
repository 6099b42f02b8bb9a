"""V1 for long series, at a cost that is linear in their length. No block of V1, or of its inverse, is formed.

R is Markov, with the tridiagonal inverse Q of chain.py. Each block adds z G z', and Woodbury's identity gives

    S = Q - Y'Y within each block        Y = C^-1 Lambda' z Q        C C' = I + Lambda' z Q z' Lambda

with G = Lambda Lambda'. Each method does what its namesake in blocks.py does. See "Long series" in docs/derivations.md.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
from lmmcli.engine.algebra.factor import AnyInverse
from lmmcli.engine.gaussian.chain import Innovations, Stratum, following, preceding
from lmmcli.engine.gaussian.plan.columns import Columns
from lmmcli.engine.gaussian.plan.plan import Plan
from lmmcli.engine.terms import ResidualAt
from lmmcli.linalg import square_root


class ThinSlopes(NamedTuple):
    """Within each block, d(-2l) / dV = S - X'X."""

    X: Array  # (c + 1, n): S W K^1/2, and then P y
    in_G: Array  # the derivative in each entry of G, (k, k)


class MarkovBlocks:
    """V1's r parameters are those of G, and then those of R. Raises LinAlgError unless R is positive definite."""

    def __init__(self, plan: Plan, residual: ResidualAt) -> None:
        assert plan.series
        self.series = series = plan.series
        self.theta = residual.theta
        self.inner = plan.inner
        self.R = Innovations(series.chain, self.theta)
        self._terms = [(plan.model.G_parts[i], columns) for i, columns in series.columns.items()]
        self._n_in_G = sum(len(part.positions) for part, _ in self._terms)

        k = len(series.z)
        root = np.zeros((k, k))
        for part, columns in self._terms:
            root[columns, columns] = square_root(part.matrix(self.theta))
        loadings = root.T @ series.z
        solved = self.R.Q_times(loadings)
        C = np.linalg.cholesky(np.eye(k) + series.products(loadings, solved))
        self.Y = series.combine(np.linalg.inv(C), solved)
        self.log_det = float(np.log(self.R.d).sum() + 2 * np.log(C.diagonal(0, 1, 2)).sum())

    def solve(self, values: Array) -> Array:
        return self.R.Q_times(values) - self.series.combine(self.series.products(values, self.Y), self.Y)

    def cross(self, columns: Columns) -> Array:
        C = self.solve(columns.dense) @ columns.dense.T
        return (C + C.T) / 2

    def S_entries(self, index: Array) -> Array:
        """Return S on (k, m) rows of the chain, (k, k, m). Only the entries for two rows of one block are right."""
        one, other = index[:, None], index
        S = (one == other) * self.R.Q_diagonal[one] + (np.abs(one - other) == 1) * self.R.Q_links[
            np.maximum(one, other)
        ]
        return S - np.einsum("yam,ybm->abm", self.Y[:, index], self.Y[:, index])

    def z_blocks(self, i: int, columns: Columns, inverse: AnyInverse) -> Array:
        """z (S - S W K W' S) z' for the k columns of effect i in each block, (m, k, k)."""
        where = self.series.columns[i]
        z = self.series.z[where]
        on_z = self.series.products(self.solved_root(columns, inverse), z)
        return self.series.products(self.Sz[where], z) - on_z.mT @ on_z

    # First derivatives.

    @cached_property
    def _dG(self) -> Array:
        """The derivatives of G, (G's parameters, k, k)."""
        k = len(self.series.z)
        dG = np.zeros((self._n_in_G, k, k))
        for part, columns in self._terms:
            G = part.whole
            dG[self.inner.of(part), columns.start + G.rows, columns.start + G.columns] = G.jacobian(
                self.theta[part.where]
            )
        return dG

    @cached_property
    def _dR(self) -> tuple[Array, Array]:
        """The derivatives of phi and of d, each (R's parameters, n)."""
        chain = self.series.chain
        slopes = np.zeros((2, self.inner.size, len(chain.order)))
        for stratum in chain.strata:
            where = self.inner.of(stratum.part)
            for slope, jet in zip(slopes, chain.regressions(stratum, self.theta, order=1)):
                slope[where, stratum.rows] = jet.jacobian(where.stop - where.start)
        return slopes[0, self._n_in_G :], slopes[1, self._n_in_G :]

    def _innovations_of_derivatives(self, values: Array) -> Array:
        """L R_r times each of the (d, n) rows, for R's parameters."""
        d_phi, d_d = (slopes[:, None] for slopes in self._dR)
        u = self.R.L_solve(values, transposed=True)
        v = self.R.L_solve(self.R.d * u)
        return d_d * u + d_phi * preceding(v) + self.R.d * self.R.L_solve(following(d_phi * u), transposed=True)

    def derivative_times(self, values: Array) -> Array:
        z = self.series.z
        on_z = self.series.products(values, z)
        result = np.empty((self.inner.size, *values.shape))
        for r, dG in enumerate(self._dG):
            result[r] = self.series.combine(on_z @ dG, z)
        result[self._n_in_G :] = self.R.L_solve(self._innovations_of_derivatives(values))
        return result

    def scores(self, columns: Columns, a: Array) -> tuple[Array, Array]:
        U = self.derivative_times(a)[:, 0]
        SU = self.solve(U)
        return U.dot(SU.T), columns.project(SU)

    def derivative_cross(self, columns: Columns) -> Array:
        return self.derivative_times(columns.dense) @ columns.dense.T

    def mixed(self, columns: Columns, F: Columns) -> Array:
        return self.solve(columns.dense) @ self.derivative_times(F.dense).swapaxes(1, 2)

    def _R_quadratics(self, values: Array) -> Array:
        """x' R_r x, summed over the (d, n) rows x."""
        d_phi, d_d = self._dR
        u = self.R.L_solve(values, transposed=True)
        v = self.R.L_solve(self.R.d * u)
        return d_d @ (u * u).sum(axis=0) + 2 * d_phi @ (u * preceding(v)).sum(axis=0)

    def _z_squares(self, values: Array) -> Array:
        """z x' x z', summed over the rows x and the blocks, (k, k)."""
        on_z = self.series.products(values, self.series.z)
        return np.tensordot(on_z, on_z, ((0, 1), (0, 1)))

    @cached_property
    def Sz(self) -> Array:
        return self.solve(self.series.z)

    def slopes(self, columns: Columns, inverse: AnyInverse, a: Array) -> ThinSlopes:
        X = np.concatenate([self.solved_root(columns, inverse), a])
        return ThinSlopes(X, self.Sz @ self.series.z.T - self._z_squares(X))

    def solved_root(self, columns: Columns, inverse: AnyInverse) -> Array:
        """S W K^1/2, (c, n)."""
        W = columns.dense[:-1]
        return self.solve(square_root(inverse.K_times(np.eye(len(W)))).T @ W)

    def gradient(self, slopes: ThinSlopes) -> Array:
        _, d_d = self._dR
        of_R = d_d @ (1 / self.R.d) - self._R_quadratics(np.concatenate([self.Y, slopes.X]))
        return np.concatenate([np.tensordot(self._dG, slopes.in_G), of_R])

    def quadratic(self, a: Array) -> Array:
        return np.concatenate([np.tensordot(self._dG, self._z_squares(a)), self._R_quadratics(a)])

    # Second derivatives.

    @cached_property
    def _R_information(self) -> Array:
        """tr(Q R_r Q R_s), which is a sum over the regressions of each row on the one before."""
        d_phi, d_d = self._dR
        variances = np.empty(len(self.R.d))
        for stratum in self.series.chain.strata:
            structure, where = stratum.part
            slots = stratum.previous_slots
            variances[stratum.rows] = structure.entries(Jet.of_parameters(self.theta[where], 0), slots, slots).value
        return (d_d / self.R.d**2) @ d_d.T + 2 * (d_phi * (variances / self.R.d)) @ d_phi.T

    def _R_pairs(self, values: Array) -> Array:
        """x' R_r Q R_s x, summed over the (d, n) rows x."""
        total = np.zeros(self._R_information.shape)
        for row in values:
            whitened = self._innovations_of_derivatives(row[None])[:, 0] / self.R.sd
            total += whitened @ whitened.T
        return total

    def _information(self) -> Array:
        """tr(S V_r S V_s)."""
        series, dG = self.series, self._dG
        GT = dG[:, None] @ series.products(self.Sz, series.z)  # G_r z S z' for each block
        of_G = np.tensordot(GT, GT, ((1, 2, 3), (1, 3, 2)))
        R_Sz = self.R.L_solve(self._innovations_of_derivatives(self.Sz))
        mixed = np.tensordot(dG, R_Sz @ self.Sz.T, ((1, 2), (1, 2)))
        R_Y = self.R.L_solve(self._innovations_of_derivatives(self.Y))
        YRY = np.array([series.products(self.Y, one).ravel() for one in R_Y])
        of_R = self._R_information - 2 * self._R_pairs(self.Y) + YRY @ YRY.T
        return np.block([[of_G, mixed], [mixed.T, of_R]])

    def sandwiches(self, columns: Columns, inverse: AnyInverse, slopes: ThinSlopes) -> tuple[Array, Array]:
        traces = self._information()
        for row in slopes.X[:-1]:
            products = self.derivative_times(row[None])[:, 0]
            traces -= 2 * products @ self.solve(products).T
        SW = self.solve(columns.dense)
        return np.stack([self.derivative_times(row[None])[:, 0] @ SW.T for row in SW], axis=1), traces

    def _precision_terms(self) -> Iterator[tuple[Stratum, Jet, tuple[Jet, Jet, Jet]]]:
        """For each stratum, log d and the three multipliers in v'Qv = sum_i A_i e_i^2 + B_i e_i w_i + C_i w_i^2.

        w is v's predecessor and e = v - phi w its innovation, both with phi at this theta, so that nothing cancels.
        """
        chain = self.series.chain
        for stratum in chain.strata:
            phi, d = chain.regressions(stratum, self.theta, order=2)
            change, precision = phi - phi.value, 1 / d
            log_d = d.through(np.log(d.value), precision.value, -(precision.value**2))
            yield stratum, log_d, (precision, -2 * change * precision, change * change * precision)

    def _innovations_and_predecessors(self, values: Array) -> tuple[Array, Array]:
        """Return the innovation and the predecessor of each entry of v = R x."""
        innovations = self.R.d * self.R.L_solve(values, transposed=True)
        return innovations, preceding(self.R.L_solve(innovations))

    def add_curvature(self, slopes: ThinSlopes, H: Array) -> None:
        """With v = R x, x' R_rs x = 2 x' R_r Q R_s x - v' Q_rs v. And tr(Q R_rs) = (log|R|)_rs + tr(Q R_r Q R_s)."""
        for part, columns in self._terms:
            structure, where = part
            if not structure.linear:
                G = part.whole
                in_G = slopes.in_G[columns, columns][G.rows, G.columns]
                H[where, where] += G.jet(self.theta[where], order=2).hessian_of_sum(in_G, len(structure.parameters))
        X = np.concatenate([self.Y, slopes.X])
        of_R = self.inner.positions[self._n_in_G :]
        H[np.ix_(of_R, of_R)] += self._R_information - 2 * self._R_pairs(X)
        e, w = self._innovations_and_predecessors(X)
        sums = [(e * e).sum(axis=0), (e * w).sum(axis=0), (w * w).sum(axis=0)]
        for (part, rows, *_), log_d, multipliers in self._precision_terms():
            size = len(part.positions)
            H[part.where, part.where] += log_d.hessian_of_sum(np.ones(len(log_d)), size)
            for multiplier, weights in zip(multipliers, sums):
                H[part.where, part.where] += multiplier.hessian_of_sum(weights[rows], size)

    def kenward_roger(self, F: Columns, W_inner: Array, W: Array | None) -> Array:
        products = self.derivative_times(F.dense)
        weighted = np.tensordot(W_inner, products, 1)
        total = np.sum([self.solve(one) @ other.T for one, other in zip(products, weighted)], axis=0)
        if W is None:
            return total
        whitened = self._innovations_of_derivatives(F.dense) / self.R.sd
        W_of_R = W_inner[self._n_in_G :, self._n_in_G :]
        curvature = 2 * np.tensordot(whitened, np.tensordot(W_of_R, whitened, 1), ((0, 2), (0, 2)))
        e, w = self._innovations_and_predecessors(F.dense)
        for (part, rows, *_), _, multipliers in self._precision_terms():
            for multiplier, (left, right) in zip(multipliers, [(e, e), (e, w), (w, w)]):
                curvature -= (left[:, rows] * multiplier.hessian_against(W[part.where, part.where])) @ right[:, rows].T
        return total - (curvature + curvature.T) / 8
