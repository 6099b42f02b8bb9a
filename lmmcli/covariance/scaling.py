"""Variance functions: a multiple of each point's SD, as in Pinheiro and Bates (2000), section 5.2."""

import numpy as np

from lmmcli.arrays import Array
from lmmcli.covariance.combined import Product
from lmmcli.covariance.jet import Jet, where
from lmmcli.covariance.parameter import Display, Parameter
from lmmcli.covariance.structure import Structure

# Beyond it a variance at u = 0, or the square of its error, would round to zero or infinity. It is then null.
_SMALLEST_FACTOR = 1e-140


class Exponential(Structure):
    """Multiplies the SD of point i by exp(d u_i). With u = log|x| that is the power |x|^d.

    theta holds d times the SD of u, and u is measured from `centre`, so that the search sees neither unit nor origin.
    """

    markov = True

    def __init__(self, name: str, u: Array, centre: float) -> None:
        spread = float(u.std()) or 1.0
        self.size = len(u)
        self.centre = centre
        self.parameters = [Parameter("exponent", name, display=Display(unit=1 / spread), typical=0.2)]
        self._standardised = (u - centre) / spread

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        return (theta[0] * (self._standardised[a] + self._standardised[b])).exp()


class Ratios(Structure):
    """Multiplies the SD in each level by its ratio to that in the first. theta holds the logs of the ratios."""

    markov = True

    def __init__(self, levels: list[str], codes: Array) -> None:
        self.size = len(codes)
        self.parameters = [
            Parameter("ratio", level, display=Display(logarithmic=True), typical=0.2 * np.cos(i))
            for i, level in enumerate(levels[1:])
        ]
        self._codes = codes

    def entries(self, theta: Jet, a: Array, b: Array) -> Jet:
        def log_ratio(codes: Array) -> Jet:
            return where(codes == 0, 0.0, theta[codes - 1])

        return (log_ratio(self._codes[a]) + log_ratio(self._codes[b])).exp()


class Scaled(Product):
    """A covariance structure times a variance function."""

    def __init__(self, structure: Structure, function: Exponential | Ratios) -> None:
        super().__init__([structure, function])
        self._centre = function.centre if isinstance(function, Exponential) else 0.0

    def report(self, theta: Array) -> tuple[Array, Array]:
        """Return the reported values and their Jacobian.

        theta has the variances at the centre of u. They are reported at u = 0, as the function is defined.
        """
        values, jacobian = super().report(theta)
        if not self._centre:
            return values, jacobian
        d, d_slopes = values[-1], jacobian[-1].copy()
        powers = np.array([{"variance": 2, "loading": 1}.get(p.shown_as, 0) for p in self.parameters])  # of the SD
        factors = np.exp(-d * self._centre * powers)
        factors[(factors < _SMALLEST_FACTOR) | (factors > 1 / _SMALLEST_FACTOR)] = np.nan
        values *= factors
        return values, jacobian * factors[:, None] - np.outer(values * self._centre * powers, d_slopes)
