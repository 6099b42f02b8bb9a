"""What the engine needs from a covariance structure, for G and R alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Literal

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.jet import Jet
from lmmcli.covariance.parameter import Display, Parameter

# What Kenward and Roger's term in the second derivatives of V is. It depends on how the matrix is parameterised.
#   none: the matrix is linear in its variances and covariances, so the term is zero
#   defined: theta is the parameterisation that SAS uses, so the term is taken with respect to theta
#   undefined: there is no such convention, so the model's tests leave the term out
Curvature = Literal["none", "defined", "undefined"]


class Structure(ABC):
    """A symmetric matrix Sigma(theta) with `size` rows, given as a formula for its entries."""

    size: int
    parameters: list[Parameter]  # theta has a value for each, in this order
    linear: bool = False  # the entries are linear in theta, so their derivatives are computed only once
    diagonal: bool = False  # every entry off the diagonal is zero
    markov: bool = False  # for rows a <= b <= c, the correlation of a and c is that of a and b times that of b and c
    curvature: Curvature = "undefined"
    confined: bool = True  # every theta within the bounds gives a matrix without negative eigenvalues
    may_be_singular: bool = False  # other terms keep V regular, so nothing else stops it at such an eigenvalue
    has_corners: bool = False  # the entries have no derivative at some theta, where an optimum may well lie

    @abstractmethod
    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        """Return Sigma[a[e], b[e]] for each e.

        Raises LinAlgError if theta is within its bounds and yet gives no matrix.
        """

    def report(self, theta: Array) -> tuple[Array, Array]:
        """Return a value for each parameter, of the kind that it is `shown_as`, and the Jacobian of these values."""
        values = theta.copy()
        slopes = np.ones(len(theta))
        for i, parameter in enumerate(self.parameters):
            if parameter.display != Display():
                shown = parameter.display.shown(Jet.of_parameters(theta[i : i + 1], order=1))
                values[i] = shown.value[0]
                slopes[i] = shown.jacobian(1)[0, 0]
        return values, np.diag(slopes)

    def leaves(self, first: int = 0) -> Iterator[tuple["Structure", slice]]:
        """Yield the simple structures that this one is built from.

        Each comes with its place in a theta that starts at `first`.
        """
        yield self, slice(first, first + len(self.parameters))
