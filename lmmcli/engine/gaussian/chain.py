"""A Markov R, in which each residual is a multiple of the one before it plus an independent innovation.

    e_i = phi_i e_(i-1) + an innovation of variance d_i        R = L^-1 D L^-T        Q = R^-1 = L' D^-1 L

L has ones on its diagonal and -phi below it, so every product here costs a pass over the rows. Values are (..., n), in
the chain's order. See "Long series" in docs/derivations.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpttrf, dtbtrs

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
from lmmcli.engine.model import Model
from lmmcli.engine.space import Part


class Stratum(NamedTuple):
    part: Part
    rows: Array | slice  # in the chain
    slots: Array
    previous_slots: Array  # a subject's first row has its own


class Chain:
    """The rows of a model, subject by subject in the order of time. `blocks` keeps some subjects side by side."""

    def __init__(self, model: Model, blocks: Array | None = None) -> None:
        residual = model.residual
        assert residual.subject
        subject, _ = residual.subject
        self.order = np.lexsort((residual.slot, subject, subject if blocks is None else blocks))
        self.follows = np.diff(subject[self.order], prepend=-1) == 0  # the row has one before it
        slots = residual.slot[self.order]
        previous_slots = np.where(self.follows, np.roll(slots, 1), slots)
        self.strata = []
        for number, part in enumerate(model.R_parts):
            rows = np.flatnonzero(residual.stratum[self.order] == number) if len(model.R_parts) > 1 else slice(None)
            self.strata.append(Stratum(part, rows, slots[rows], previous_slots[rows]))

    def regressions(self, stratum: Stratum, theta: Array, order: int) -> tuple[Jet, Jet]:
        """phi and d on the rows of a stratum, with derivatives in its parameters."""
        structure, where = stratum.part
        parameters = Jet.of_parameters(theta[where], order)
        slots, previous = stratum.slots, stratum.previous_slots
        covariance = structure.entries(parameters, slots, previous) * self.follows[stratum.rows]
        phi = covariance / structure.entries(parameters, previous, previous)
        return phi, structure.entries(parameters, slots, slots) - phi * covariance


class Innovations:
    """R at one theta. Raises LinAlgError unless it is positive definite."""

    def __init__(self, chain: Chain, theta: Array) -> None:
        self.phi = np.empty(len(chain.order))
        self.d = np.empty(len(chain.order))
        for stratum in chain.strata:
            phi, d = chain.regressions(stratum, theta, order=0)
            self.phi[stratum.rows] = phi.value
            self.d[stratum.rows] = d.value
        if not self.d.min() > 0:
            raise np.linalg.LinAlgError
        self.sd = np.sqrt(self.d)
        self._bands = np.asfortranarray([np.ones(len(self.d)), -following(self.phi)])

    def L_times(self, values: Array) -> Array:
        return values - self.phi * preceding(values)

    def Q_times(self, values: Array) -> Array:
        scaled = self.L_times(values) / self.d
        return scaled - following(self.phi * scaled)

    def L_solve(self, values: Array, transposed: bool = False) -> Array:
        columns = values.reshape(-1, len(self.d)).T
        if not columns.size:
            return values
        solution, _ = dtbtrs(self._bands, columns, uplo="L", trans="T" if transposed else "N", diag="U")
        return solution.T.reshape(values.shape)

    def R_times(self, values: Array) -> Array:
        return self.L_solve(self.d * self.L_solve(values, transposed=True))

    @property
    def Q_diagonal(self) -> Array:
        return 1 / self.d + following(self.phi**2 / self.d)

    @property
    def Q_links(self) -> Array:
        """Q[i, i - 1]."""
        return -self.phi / self.d

    def has_eigenvalue_below(self, floor: Array) -> bool:
        """Whether R - diag(floor) has a negative eigenvalue. So then has diag(1 / floor) - Q, which is tridiagonal."""
        *_, failure = dpttrf(1 / floor - self.Q_diagonal, -self.Q_links[1:])
        return bool(failure)


def preceding(values: Array) -> Array:
    """Each row's predecessor in the chain. At a subject's first row it always meets a phi of zero."""
    return np.roll(values, 1, axis=-1)


def following(values: Array) -> Array:
    """Each row's successor, for values that are zero at the first row of each subject."""
    return np.roll(values, -1, axis=-1)
