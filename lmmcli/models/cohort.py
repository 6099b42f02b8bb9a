"""One candidate model, fitted to the members of a cohort."""

from lmmcli.arrays import Array, diagonal
from lmmcli.engine.fit import MixedFit
from lmmcli.linalg import cholesky
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs
from lmmcli.models.fitted import Fitted


class FittedCohort(Fitted):
    """Its numbers have a first axis for the members. `designs` are those of all rows that any member has."""

    def __init__(
        self, designs: Designs, candidate: Candidate, y: Array, fit: MixedFit, X_squares: Array | None = None
    ) -> None:
        """`X_squares` is each member's X'X, unless all members have all rows."""
        super().__init__(designs, candidate, y, fit)
        self._X_squares = X_squares

    def sequential(self, L: Array) -> Array:
        """A member's own orthonormal basis is the shared one times the inverse of this root of its X'X."""
        if self._X_squares is None:
            return L
        root = cholesky(self._X_squares).mT
        return L @ (root / diagonal(root)[:, :, None])
