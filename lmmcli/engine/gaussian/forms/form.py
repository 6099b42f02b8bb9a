"""What the likelihood asks of V1, whichever way its blocks are held."""

from typing import Any, Protocol

from lmmcli.arrays import Array
from lmmcli.engine.algebra.factor import AnyInverse
from lmmcli.engine.gaussian.plan.columns import Columns


class AnyForm(Protocol):
    """V1 on the N compressed rows, at one theta. S is its inverse, and V_r its derivative in its parameter r."""

    log_det: float

    def solve(self, values: Array) -> Array:
        """Return S times each of the (d, N) rows."""

    def cross(self, columns: Columns) -> Any:
        """Return W'SW, in the form that the factor takes."""

    def derivative_times(self, values: Array) -> Array:
        """Return V_r times each of the (d, N) rows, (r, d, N)."""

    def scores(self, columns: Columns, a: Array) -> tuple[Array, Array]:
        """Return U'SU and U'SW, for U_r = V_r a."""

    def derivative_cross(self, columns: Columns) -> Array:
        """Return W' V_r W."""

    def mixed(self, columns: Columns, F: Columns) -> Array:
        """Return W' S V_r F, (r, width, p)."""

    def slopes(self, columns: Columns, inverse: AnyInverse, a: Array) -> Any:
        """Return the derivative of -2l in V1's entries, as only this form can read it. `a` is P y."""

    def gradient(self, slopes: Any) -> Array:
        """Return tr(P V_r) - y'P V_r P y."""

    def quadratic(self, a: Array) -> Array:
        """Return a' V_r a."""

    def add_curvature(self, slopes: Any, H: Array) -> None:
        """Add tr(P V_rs) - y'P V_rs P y to the Hessian of the whole theta."""

    def kenward_roger(self, F: Columns, W_inner: Array, W: Array | None) -> Array:
        """Return sum_rs W_rs F' (V_r S V_s - V_rs / 4) F. The term in V_rs needs W, for the whole theta."""


class ExactForm(AnyForm, Protocol):
    """One that can also give the exact expected information, beside a dense factor."""

    def sandwiches(self, columns: Columns, inverse: AnyInverse, slopes: Any) -> tuple[Array, Array]:
        """Return A_r = W' S V_r S W, and tr(S V_r S V_s) - 2 tr(K W' S V_r S V_s S W)."""
