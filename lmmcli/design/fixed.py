"""The fixed effects: the matrix X, which of its columns are aliased, and the bases that coefficients are given in.

There are three bases. *Standard* columns are treatment-coded, with an intercept if the model spans one; hypotheses and
means are built on them, so that `coding` and `0 +` change neither. The engine sees an *orthonormal* basis of their
span, so that units and offsets do not matter. The user's *coefficients* are one more set of linear functions.
"""

from collections.abc import Mapping

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, pieces
from lmmcli.dataset.levels import Factor
from lmmcli.design.cells import cell_columns, empty_cells, recoded
from lmmcli.design.coding import Scheme, coding_of, reference_level
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError, Notice, listing, plural
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Effects, Variable
from lmmcli.lazy import cached_property
from lmmcli.linalg import independent_columns, r_factor, triangular_inverse

_STORED = 30_000_000  # a larger X is built anew, in pieces, for each pass over the rows


class FixedDesign:
    """With X the standard columns, X[:, kept] = Q T for an orthonormal Q, and X = X[:, kept] alias."""

    def __init__(
        self, frame: Frame, effects: Effects, scheme: Scheme, origin: Mapping[Variable, Array] | None = None
    ) -> None:
        self.frame, self.effects, self.n = frame, effects, frame.n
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
        self._stored: Array | None = None
        R, whole = np.empty((0, width)), np.empty((width, self.n)) if self.n * width <= _STORED else None
        for rows in pieces(self.n, width):
            piece = self._standard(rows)
            R = r_factor((np.hstack([R.T, piece]) if len(R) else piece).T)
            if whole is not None:
                whole[:, rows] = piece
        self._factorise(R)
        if whole is not None:
            for rows in pieces(self.n, width):
                whole[: self.p, rows] = self.inverse.T @ whole[self.kept, rows]
            self._stored = whole[: self.p]

    def _standard(self, rows: Array | slice) -> Array:
        return self.standard.columns(self.values, rows, len(self.frame.rows[rows]))

    def _factorise(self, R: Array) -> None:
        width = R.shape[1]
        self.lengths = np.sqrt((R * R).sum(axis=0))
        if not np.isfinite(self.lengths).all() or not self.lengths.any():
            raise DataError("The fixed effects are all zero, or too large to square. Check or rescale the covariates.")
        if len(R) == width and (np.abs(R.diagonal()) > 1e-5 * self.lengths).all():
            self.kept, self.T, self.alias = np.arange(width), R, np.eye(width)
            self.inverse = triangular_inverse(R, lower=False)
        else:
            self.kept = independent_columns(R, self._spread())
            Q, self.T = np.linalg.qr(R[:, self.kept])
            self.inverse = triangular_inverse(self.T, lower=False)
            alias = self.inverse @ (Q.T @ R)
            noise = 1e-13 * np.outer(np.sqrt((self.inverse**2).sum(axis=1)), self.lengths)
            noise = np.maximum(noise, 1e-9 * self.lengths / self.lengths[self.kept, None])
            alias[np.abs(alias) < noise] = 0
            self.alias = np.where(
                np.abs(alias - alias.round()) < np.minimum(noise, 1e-3 * np.abs(alias)), alias.round(), alias
            )
            self.alias[:, self.kept] = np.eye(len(self.kept))
        self.p = len(self.kept)

    def _spread(self) -> Array:
        """For each column, about the share of its length that would remain with its covariates centred."""
        spread = np.ones(self.standard.width)
        for term, columns, _ in self.standard.blocks:
            for variable in self.standard.covariates(term):
                x = np.asarray(self.values[variable])
                spread[columns] *= (x.std(axis=1) / np.maximum(np.sqrt((x * x).mean(axis=1)), 1e-300)).min()
        return spread

    def __call__(self, rows: Array | slice) -> Array:
        """Q on these rows, transposed: (p, rows)."""
        if self._stored is not None:
            return self._stored[:, rows]
        return self.inverse.T @ self._standard(rows)[self.kept]

    def overlap(self, other: "FixedDesign") -> Array | None:
        """The other's Q in this one's, (p, other.p), or None if its span is not part of this one's."""
        inner = sum(self(rows) @ other(rows).T for rows in pieces(self.n, self.p))
        assert isinstance(inner, np.ndarray)
        return inner if np.abs((inner * inner).sum(axis=0) - 1).max() < 1e-6 else None

    def functions(self, L: Array) -> tuple[Array, Array]:
        """Rows on the standard columns as rows on Q, and their defects, which are zero where they are estimable."""
        own = L[:, self.kept]
        dropped = np.setdiff1d(np.arange(L.shape[1]), self.kept) if self.p < L.shape[1] else self.kept[:0]
        size = np.abs(L[:, dropped]) + np.abs(own) @ np.abs(self.alias[:, dropped])
        defects = (L[:, dropped] - own @ self.alias[:, dropped]) / np.maximum(size.max(axis=0, initial=0), 1e-300)
        return own @ self.inverse, defects

    @cached_property
    def cells(self) -> list[Array]:
        return cell_columns(self.standard, self.alias)

    @cached_property
    def _coefficients(self) -> tuple[Array, Array, float]:
        log_volume = float(np.log(np.abs(self.T.diagonal())).sum())
        if self.coding is self.standard:
            return self.kept, self.inverse, log_volume
        columns = recoded(self.standard, self.cells, self.coding)
        kept = independent_columns(columns * self.lengths[self.kept, None])
        log_volume += float(np.linalg.slogdet(columns[:, kept])[1])
        return kept, np.linalg.solve(columns[:, kept], self.inverse), log_volume

    @property
    def coefficients(self) -> Array:
        """The coefficients that are not aliased, as rows on Q."""
        return self._coefficients[1]

    @cached_property
    def names(self) -> list[str]:
        return [self.coding.names[j] for j in self._coefficients[0].tolist()]

    @property
    def log_volume(self) -> float:
        """log|X'X| / 2 in the spec's coding, which the REML likelihood depends on."""
        return self._coefficients[2]

    def lost_references(self) -> dict[Variable, Notice]:
        """The factors whose reference level, given or by default, is not among these rows."""
        coding, lost = self.coding, {}
        for variable, shape in coding.shapes.items():
            if shape.levels and not is_condition(variable.node):
                levels = self.frame.variables.factor(variable.names[0]).levels
                meant, used = reference_level(levels, shape.reference, coding.scheme), coding.reference(variable)
                if meant != used:
                    message = (
                        f"No row of this result has '{meant}', the reference level of {variable.label}, so its "
                        f"coefficients take '{used}' as the reference. Means and differences do not depend on that."
                    )
                    lost[variable] = Notice("reference_changed", message)
        return lost

    def notices(self) -> list[Notice]:
        notices = [
            notice for variable, notice in self.lost_references().items() if self.coding.shapes[variable].reference
        ]
        if self.p == self.coding.width == self.standard.width:
            return notices
        factors = {v: value for v, value in self.values.items() if isinstance(value, Factor)}
        notices += empty_cells(self.standard, factors)
        kept = set(self.names)
        if dropped := [name for name in self.coding.names if name not in kept]:
            centre = " If a covariate is far from zero, centre it with scale()." if self._spread().min() < 1e-5 else ""
            message = (
                f"Dropped {plural(len(dropped), 'fixed-effect column')} that earlier ones already determine: "
                f"{listing(dropped, 8)}. Tests and means cover only what can be estimated.{centre}"
            )
            notices.append(Notice("rank_deficient", message))
        return notices
