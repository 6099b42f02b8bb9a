"""The random terms on a set of rows."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, combine, pieces, renumber, representatives
from lmmcli.covariance.base import Layout, Structure
from lmmcli.covariance.structures import Independent, Unstructured
from lmmcli.dataset.levels import Factor
from lmmcli.design.coding import Scheme, coding_of
from lmmcli.design.frame import Frame
from lmmcli.errors import DataError
from lmmcli.formula.terms import RandomTerm, Term, term_label
from lmmcli.linalg import r_factor, triangular_inverse


class RandomEffect(NamedTuple):
    """One G: a random term, or its part in one level of its `by`.

    z = basis' Z has columns of unit size, and orthogonal ones where G is unstructured, so that neither units nor
    offsets matter. The user's effects are basis u, and their covariance is basis G basis'.
    """

    term: RandomTerm
    stratum: str | None
    structure: Structure
    z: Array  # (k, n), zero outside the stratum
    basis: Array  # (k, k)
    codes: Array  # the group of each row
    size: int  # groups, in all strata
    levels: Array  # the groups that have rows in this stratum

    @property
    def group(self) -> str:
        return term_label(self.term.group)

    @property
    def names(self) -> list[str]:
        return self.structure.layout.labels

    def describe(self) -> str:
        where = f" for {self.term.by.label} = {self.stratum}" if self.term.by else ""
        return self.term._replace(by=None).code().replace("`", "") + where

    def user_matrix(self, theta: Array) -> Array:
        return self.basis @ self.structure.matrix(theta) @ self.basis.T

    def user_jacobian(self) -> Array:
        """The matrix that turns theta into the variances and covariances of the user's columns."""
        if len(self.basis) == 1:
            return self.basis**2
        return self.structure.nearest(self.basis @ self.structure.basis @ self.basis.T).T

    def rotated(self, rotation: Array) -> "RandomEffect":
        return self._replace(z=rotation.T @ self.z, basis=self.basis @ rotation)


def grouping(frame: Frame, group: Term) -> tuple[Array, int]:
    return combine([(factor.codes, factor.size) for factor in map(frame.factor, group)])


def group_labels(frame: Frame, group: Term) -> list[str]:
    rows = representatives(*grouping(frame, group))
    parts = [np.array(factor.levels, object)[factor.codes[rows]] for factor in map(frame.factor, group)]
    return [":".join(levels) for levels in zip(*parts)]


def random_columns(frame: Frame, term: RandomTerm, scheme: Scheme) -> tuple[list[str], Array]:
    """The term's columns as the user wrote them, (k, n), with their names."""
    coding = coding_of(frame, term.effects, scheme)
    coding.require_narrow(limits.COVARIANCE_PARAMETERS if term.diagonal else limits.RANDOM_COLUMNS, term.code())
    return coding.names, coding.columns(
        {variable: frame.value(variable) for variable in coding.shapes}, slice(None), frame.n
    )


def random_effects(frame: Frame, term: RandomTerm, scheme: Scheme) -> list[RandomEffect]:
    codes, size = grouping(frame, term.group)
    if size < 2:
        raise DataError(
            f"Cannot estimate {term.code()}: '{term_label(term.group)}' has only one level "
            f"('{group_labels(frame, term.group)[0]}') in the rows used, and a variance needs at least two. "
            "Remove the term, or check `filter`, `by` and missing values.",
            "one_level",
        )
    names, Z = random_columns(frame, term, scheme)
    strata = frame.factor(term.by) if term.by else Factor(codes[:0], [""])
    if strata.size > limits.COVARIANCE_PARAMETERS:
        raise DataError(f"{term.code()} asks for {strata.size:,} separate variances. Use a `by` with fewer levels.")
    effects = []
    for position, stratum in enumerate(strata.levels):
        inside = strata.codes == position if term.by else slice(None)
        own = Z * inside if term.by else Z
        used: Array = np.any(own, axis=1)
        if not used.any():
            raise DataError(f"Cannot estimate {term.code()}: its columns are zero in every row. Remove the term.")
        own = own if used.all() else own[used]
        structure = _structure(tuple(name for name, keep in zip(names, used) if keep), term.diagonal)
        basis = _basis(own, len(codes[inside]), term.diagonal)
        levels = renumber(codes[inside], size)[1] if term.by else np.arange(size)
        effects.append(
            RandomEffect(term, stratum if term.by else None, structure, basis.T @ own, basis, codes, size, levels)
        )
    return effects


@lru_cache(maxsize=256)
def _structure(names: tuple[str, ...], diagonal: bool) -> Structure:
    return (Independent if diagonal or len(names) == 1 else Unstructured)(Layout(list(names), np.arange(len(names))))


def _basis(Z: Array, n: int, diagonal: bool) -> Array:
    sizes = np.sqrt(np.einsum("kn,kn->k", Z, Z) / n)
    if not diagonal and 1 < len(Z) <= n:
        R = r_factor(np.vstack([r_factor(Z[:, rows].T) for rows in pieces(Z.shape[1], len(Z))])) / np.sqrt(n)
        if (np.abs(R.diagonal()) > 1e-13 * sizes).all():
            return triangular_inverse(R * np.sign(R.diagonal())[:, None], lower=False)
    return np.diag(1 / sizes)
