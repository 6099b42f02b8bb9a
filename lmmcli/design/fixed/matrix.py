"""The fixed effects: the matrix X, which of its columns are aliased, and the bases that coefficients are given in.

There are three bases. *Standard* columns are treatment-coded, with an intercept if the model spans one; hypotheses and
means are built on them, so that `coding` and `0 +` change neither. The engine sees an *orthonormal* basis of their
span, so that units and offsets do not matter. The user's *coefficients* are one more set of linear functions.
"""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, pieces
from lmmcli.dataset.levels import Factor
from lmmcli.design.fixed.absent import absence_notices
from lmmcli.design.fixed.cells import empty_cells, recoded
from lmmcli.design.fixed.coding import Scheme, coding_of
from lmmcli.design.fixed.nesting import Nesting
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError, Notice, listing, plural
from lmmcli.formula.terms import Effects, Term, Variable
from lmmcli.linalg import independent_columns, r_factor, triangular_inverse

STORED = 30_000_000  # a larger X is built anew, in pieces, for each pass over the rows
_CLEARLY_NEW = 1e-5  # if this share of every column's length is new, the careful search for aliasing can be skipped
_ROUNDING = 1e-13  # of a QR factorisation, relative to a column's length
_NEGLIGIBLE = 1e-9  # a share of an aliased column's length that is too small to be a real part of it
_NEARLY_WHOLE = 1e-3  # relative; no alias coefficient moves further than this on being rounded
_WITHIN_SPAN = 1e-6  # the squared length that a unit vector may have outside a span which holds it
_FAR_FROM_ZERO = 1e-5  # a covariate whose SD is a smaller share of its size is worth centring
_TINY = 1e-300  # stands in for a divisor of zero


class _Coefficients(NamedTuple):
    """The model in the spec's coding."""

    kept: Array  # the columns that are not aliased
    rows: Array  # their coefficients, as rows on Q
    log_volume: float


class FixedDesign:
    """With X the standard columns, X[:, kept] = Q T for an orthonormal Q, and X = X[:, kept] alias.

    Q is (n, p), T and its `inverse` are (p, p), and `alias` is (p, columns of X). `lengths` are
    those of X's columns. `origin` is subtracted from the covariates that it names.
    """

    def __init__(
        self, frame: Frame, effects: Effects, scheme: Scheme, origin: Mapping[Variable, Array] | None = None
    ) -> None:
        self.frame = frame
        self.effects = effects
        self.n = frame.n
        self.coding = coding_of(frame, effects, scheme)
        self.coding.require_narrow(limits.FIXED_COLUMNS, "The fixed effects")
        spans_one = any(not self.coding.covariates(block.term) for block in self.coding.blocks)
        self.standard = self.coding
        if scheme != "treatment" or spans_one != effects.intercept:
            self.standard = coding_of(frame, Effects(spans_one, effects.terms), "treatment")
        self.values = {variable: frame.value(variable) for variable in self.standard.shapes}
        for variable, centre in (origin or {}).items():
            self.values[variable] = self.values[variable] - centre

        width = self.standard.width
        X = np.empty((width, self.n)) if self.n * width <= STORED else None
        self._factorise(self._r_factor(X))
        self._stored = None if X is None else self._turn_into_Q(X)

    def _standard(self, rows: Array | slice) -> Array:
        """Return X on these rows, transposed."""
        return self.standard.columns(self.values, rows, len(self.frame.rows[rows]))

    def _r_factor(self, X: Array | None) -> Array:
        """Return R with R'R = X'X, from one piece of the rows at a time. The pieces are left in X, if that is given."""
        R = np.empty((0, self.standard.width))
        for rows in pieces(self.n, self.standard.width):
            piece = self._standard(rows)
            stacked = np.hstack([R.T, piece]) if len(R) else piece
            R = r_factor(stacked.T)
            if X is not None:
                X[:, rows] = piece
        return R

    def _turn_into_Q(self, X: Array) -> Array:
        """Overwrite X with Q and return it. This is done in place, since X may be the largest array of the run."""
        for rows in pieces(self.n, len(X)):
            X[: self.p, rows] = self.inverse.T @ X[self.kept, rows]
        return X[: self.p]

    def _factorise(self, R: Array) -> None:
        width = R.shape[1]
        self.lengths = np.sqrt((R * R).sum(axis=0))
        if not np.isfinite(self.lengths).all() or (width and not self.lengths.any()):
            raise DataError("The fixed effects are all zero, or too large to square. Check or rescale the covariates.")
        if len(R) == width and (np.abs(R.diagonal()) > _CLEARLY_NEW * self.lengths).all():
            self.kept = np.arange(width)
            self.T = R
            self.inverse = triangular_inverse(R, lower=False)
            self.alias = np.eye(width)
        else:
            self.kept = independent_columns(R, self._spread())
            rotation, self.T = np.linalg.qr(R[:, self.kept])
            self.inverse = triangular_inverse(self.T, lower=False)
            self.alias = self._without_noise(self.inverse @ (rotation.T @ R))
        self.p = len(self.kept)
        self.doolittle = np.diag(1 / self.T.diagonal())  # rows on Q. On X's columns they are T's, with a unit diagonal
        self._log_volume = float(np.log(np.abs(self.T.diagonal())).sum())

    def for_sds(self, sds: Array) -> "FixedDesign":
        """Return the same design, with Q turned so that its columns are orthogonal against rows of these SDs too.

        Otherwise each column mixes the traits, and the variance of a small one's mean is lost in that of a large one.
        """
        if not self.p:
            return self
        factors = [r_factor((self(rows) / sds[rows]).T) for rows in pieces(self.n, self.p)]
        turn = np.linalg.svd(np.vstack(factors), full_matrices=False).Vh
        turned = copy(self)
        turned.T = turn @ self.T
        turned.inverse = self.inverse @ turn.T
        turned.doolittle = self.doolittle @ turn.T
        turned._stored = None if self._stored is None else turn @ self._stored
        return turned

    def _without_noise(self, alias: Array) -> Array:
        """Make exact the coefficients that are zero or whole but for rounding error, as those of factors are."""
        rounding = _ROUNDING * np.outer(np.linalg.norm(self.inverse, axis=1), self.lengths)
        noise = np.maximum(rounding, _NEGLIGIBLE * self.lengths / self.lengths[self.kept, None])
        alias[np.abs(alias) < noise] = 0
        whole = alias.round()
        is_whole = np.abs(alias - whole) < np.minimum(noise, _NEARLY_WHOLE * np.abs(alias))
        alias[is_whole] = whole[is_whole]
        alias[:, self.kept] = np.eye(len(self.kept))
        return alias

    def _spread(self) -> Array:
        """Return, for each column, about the share of its length that would remain with its covariates centred."""
        spread = np.ones(self.standard.width)
        for block in self.standard.blocks:
            for variable in self.standard.covariates(block.term):
                x = np.asarray(self.values[variable])
                size = np.sqrt((x * x).mean(axis=1))
                spread[block.columns] *= (x.std(axis=1) / np.maximum(size, _TINY)).min()
        return spread

    @cached_property
    def dropped(self) -> Array:
        """The standard columns that earlier ones determine."""
        return np.delete(np.arange(self.standard.width), self.kept)

    @cached_property
    def nesting(self) -> Nesting:
        return Nesting(self.frame, self.standard)

    def __call__(self, rows: Array | slice) -> Array:
        """Return Q on these rows, transposed: (p, rows)."""
        if self._stored is not None:
            return self._stored[:, rows]
        return self.inverse.T @ self._standard(rows)[self.kept]

    def overlap(self, other: "FixedDesign") -> Array | None:
        """Return the other's Q in this one's, (p, other.p), or None if its span is not part of this one's."""
        overlap = np.zeros((self.p, other.p))
        for rows in pieces(self.n, self.p):
            overlap += self(rows) @ other(rows).T
        outside = 1 - (overlap * overlap).sum(axis=0)
        return overlap if np.abs(outside).max(initial=0) < _WITHIN_SPAN else None

    def functions(self, L: Array) -> tuple[Array, Array]:
        """Return rows on the standard columns as rows on Q, and their defects, which are zero where estimable.

        An estimable row gives each dropped column what `alias` implies. The defects are the differences from that,
        (rows, dropped), relative to the largest entries that make them.
        """
        on_kept = L[:, self.kept]
        on_dropped = L[:, self.dropped]
        alias = self.alias[:, self.dropped]
        sizes = (np.abs(on_dropped) + np.abs(on_kept) @ np.abs(alias)).max(axis=0, initial=_TINY)
        return on_kept @ self.inverse, (on_dropped - on_kept @ alias) / sizes

    @cached_property
    def _coefficients(self) -> _Coefficients:
        log_volume = self._log_volume
        if self.coding is self.standard:
            return _Coefficients(self.kept, self.inverse, log_volume)
        columns = recoded(self.standard, self.alias, self.coding)
        kept = independent_columns(columns * self.lengths[self.kept, None])
        log_volume += float(np.linalg.slogdet(columns[:, kept])[1])
        return _Coefficients(kept, np.linalg.solve(columns[:, kept], self.inverse), log_volume)

    @property
    def coefficients(self) -> Array:
        """The coefficients that are not aliased, as rows on Q."""
        return self._coefficients.rows

    @cached_property
    def names(self) -> list[str]:
        return [self.coding.names[j] for j in self._coefficients.kept.tolist()]

    @cached_property
    def coefficient_terms(self) -> list[Term]:
        """The term that each coefficient belongs to."""
        terms = [block.term for block in self.coding.blocks for _ in range(block.width)]
        return [terms[j] for j in self._coefficients.kept.tolist()]

    @property
    def log_volume(self) -> float:
        """log|X'X| / 2 in the spec's coding, which the REML likelihood depends on."""
        return self._coefficients.log_volume

    def notices(self) -> list[Notice]:
        notices = absence_notices(self.frame, self.coding)
        if self.p == self.coding.width == self.standard.width:
            return notices
        factors = {v: value for v, value in self.values.items() if isinstance(value, Factor)}
        notices += empty_cells(self.standard, factors, self.nesting)
        kept = set(self.names)
        if dropped := [name for name in self.coding.names if name not in kept]:
            message = (
                f"Dropped {plural(len(dropped), 'fixed-effect column')} that earlier ones already determine: "
                f"{listing(dropped, 8)}. Tests and means cover only what can be estimated."
            )
            if self._spread().min() < _FAR_FROM_ZERO:
                message += " If a covariate is far from zero, centre it with scale()."
            notices.append(Notice("rank_deficient", message))
        return notices
