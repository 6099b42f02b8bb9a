"""The random terms on a set of rows."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, combine, pieces, renumber, representatives
from lmmcli.covariance.factor_analytic import FactorAnalytic, ReducedRank
from lmmcli.covariance.linear import CompoundSymmetry, Entrywise, Independent, Toeplitz
from lmmcli.covariance.pattern import Layout, Pattern
from lmmcli.covariance.serial import AutoRegressive
from lmmcli.covariance.structure import Structure
from lmmcli.dataset.levels import Factor
from lmmcli.design.fixed.coding import Coding, Scheme, coding_of
from lmmcli.design.frame import Frame
from lmmcli.design.names import cell_names
from lmmcli.design.random.kinship import Kinship, Relationship, kinship_of
from lmmcli.design.times import notices_on_lags, read_times
from lmmcli.errors import DataError, Notice, plural
from lmmcli.formula.structured import Shape
from lmmcli.formula.syntax import backticked
from lmmcli.formula.terms import RandomTerm, Term, term_code, term_label
from lmmcli.linalg import r_factor, triangular_inverse

_NEW_SHARE = 1e-13  # of a column's size must be new for the columns to be made orthogonal; less is rounding error

_STRUCTURED: dict[str, Callable[[Layout], Structure]] = {
    "diag": Independent.covariance,
    "cs": CompoundSymmetry.covariance,
    "toep": Toeplitz.covariance,
    "ar1": AutoRegressive.covariance,
    "rr": ReducedRank,
    "fa": FactorAnalytic,
}
_WITH_LAGS: dict[str, type[Pattern]] = {"toep": Toeplitz, "ar1": AutoRegressive}  # told where their columns lie in time


class RandomEffect(NamedTuple):
    """One G: a random term, or its part in one level of its `by`.

    z = basis' Z has columns of unit size, and orthogonal ones where G is unstructured, so that neither units nor
    offsets matter. The user's effects are basis u, and their covariance is basis G basis'.
    """

    term: RandomTerm
    stratum: str | None
    names: list[str]  # of its k columns
    structure: Structure
    z: Array  # (k, n), zero outside the stratum
    basis: Array  # (k, k)
    codes: Array  # the group of each row
    size: int  # groups, in all strata
    levels: Array  # the groups that have rows in this stratum
    kinship: Kinship | None = None
    notices: tuple[Notice, ...] = ()

    @property
    def group(self) -> str:
        return self.term.group_label

    @property
    def group_and_stratum(self) -> str:
        return f"{self.group} in {self.stratum}" if self.stratum else self.group

    @property
    def full_rank(self) -> int:
        """The highest rank that its G can have."""
        return self.term.shape.rank if isinstance(self.structure, ReducedRank) else len(self.names)

    def root_with_data(self) -> Array | None:
        """Return the B with B B' = K among `levels`, or None if the levels are unrelated."""
        return self.kinship.root[self.kinship.with_data] if self.kinship else None

    def level_variances(self) -> Array:
        """Return, for each level that gets a prediction, the multiple of G that its effects have."""
        return self.kinship.relationship.diagonal if self.kinship else np.ones(len(self.levels))

    def describe(self) -> str:
        where = f" for {self.term.by.label} = {self.stratum}" if self.term.by else ""
        return self.term._replace(by=None).code().replace("`", "") + where

    def level_numbers(self) -> Array:
        """Return, for each row, the place of its group among `levels`, or 0 outside the stratum."""
        numbers = np.zeros(self.size, np.intp)
        numbers[self.levels] = np.arange(len(self.levels))
        return numbers[self.codes]

    def linked(self, index: Array) -> Array:
        """Return, for (k, m) rows, the (k, k, m) correlations between the effects of their groups."""
        codes = self.codes[index]
        if not self.kinship:
            return codes[:, None] == codes
        positions = self.kinship.positions[codes]
        return self.kinship.relationship.entries(positions[:, None], positions)

    def mean_squares(self) -> Array:
        """Return the mean of z z' over the rows, each times its group's multiple of G: (k, k)."""
        n = self.z.shape[1]
        weighted = self.z * self.linked(np.arange(n)[None])[0] if self.kinship else self.z
        return weighted @ self.z.T / n

    def user_jacobian(self) -> Array:
        """Return the matrix that turns its parameters into those for the user's columns."""
        structure = self.structure
        if isinstance(structure, Entrywise) and not structure.diagonal:
            return structure.congruence(self.basis)
        scales: list[float] = self.basis.diagonal().tolist()
        return np.diag([np.prod([scales[i] for i in parameter.units]) for parameter in structure.parameters])

    def rotated(self, rotation: Array) -> "RandomEffect":
        return self._replace(z=rotation.T @ self.z, basis=self.basis @ rotation)

    def for_sds(self, sds: Array, holdable: bool) -> "RandomEffect":
        """Return the same effect, with columns that are of unit size against rows of these SDs."""
        n_rows = int(np.count_nonzero(self.z.any(axis=0)))
        return self.rotated(_basis(self.z / sds, n_rows, self.structure, self.term.shape, holdable))

    def parameters_from(self, other: "RandomEffect", theta: Array) -> Array:
        """Return its parameters for the G that the same effect, in another basis, has at these."""
        if self.basis is other.basis:  # as in most refits of a step-down
            return theta
        return np.linalg.solve(self.user_jacobian(), other.user_jacobian() @ theta)

    def take(self, rows: Array) -> "RandomEffect":
        return self._replace(z=self.z[:, rows], codes=self.codes[rows])

    def without_empty_groups(self) -> "RandomEffect":
        codes, present = renumber(self.codes, self.size)
        kinship = self.kinship
        if kinship:
            kinship = Kinship(kinship.relationship, kinship.positions[present], kinship.positions[present])
        return self._replace(codes=codes, size=len(present), levels=np.arange(len(present)), kinship=kinship)

    def single_column(self, name: str, z: Array) -> "RandomEffect":
        """Return an effect of the same groups with this one column, (n,)."""
        return self._replace(
            names=[name], structure=_structure(Shape(), (name,), (0,), False), z=z[None], basis=np.eye(1)
        )


def grouping(frame: Frame, group: Term) -> tuple[Array, int]:
    """Return the group of each row, and the number of groups."""
    return combine([(factor.codes, factor.size) for factor in map(frame.factor, group)])


def group_cells(frame: Frame, group: Term) -> list[tuple[str, ...]]:
    """Return each group's level of each factor."""
    rows = representatives(*grouping(frame, group))
    return list(zip(*(np.array(factor.levels, object)[factor.codes[rows]] for factor in map(frame.factor, group))))


def group_labels(frame: Frame, group: Term) -> list[str]:
    return cell_names(group_cells(frame, group))


def random_columns(frame: Frame, term: RandomTerm, scheme: Scheme) -> tuple[list[str], Array]:
    """Return the term's columns as the user wrote them, (k, n), with their names."""
    coding = coding_of(frame, term.effects, scheme)
    _require_narrow(coding, term)
    values = {variable: frame.value(variable) for variable in coding.shapes}
    return coding.names, coding.columns(values, slice(None), frame.n)


def _require_narrow(coding: Coding, term: RandomTerm) -> None:
    limit = limits.RANDOM_COLUMNS if term.shape.name == "us" else limits.STRUCTURED_COLUMNS
    if coding.width <= limit:
        return
    widest = max(coding.shapes, key=lambda variable: coding.shapes[variable].size)
    cure = "Use fewer random slopes, or || in place of |." if term.shape.name == "us" else "Use fewer random slopes."
    if coding.is_factor(widest) and coding.shapes[widest].size > limit / 2:
        cure = (
            f"'{widest.label}' has {coding.shapes[widest].size:,} levels. To let them vary within each group with one "
            f"variance for all, write (1 | {term_code(term.group)}:{widest.code})."
        )
    message = f"A random term of {term_label(term.group)} would have {coding.width:,} columns; the limit is {limit:,}."
    raise DataError(f"{message} {cure}", "too_large")


def random_effects(
    frame: Frame, term: RandomTerm, scheme: Scheme, relationship: Relationship | None = None, holdable: bool = False
) -> list[RandomEffect]:
    """Return the term's effect, or one for each level of its `by`. For `holdable`, see `Layout`."""
    codes, size = grouping(frame, term.group)
    if size < 2 and not holdable:
        raise DataError(
            f"Cannot estimate {term.code()}: '{term_label(term.group)}' has only one level "
            f"('{group_labels(frame, term.group)[0]}') in the rows used, and a variance needs at least two. "
            "Remove the term, or check `filter`, `by` and missing values.",
            "one_level",
        )
    names, Z = random_columns(frame, term, scheme)
    _require_levels(frame, term, len(names))
    time = _time_of(frame, term)
    positions = read_times(frame, time).codes[Z.argmax(axis=1)] if time else np.arange(len(Z))
    notices = tuple(notices_on_lags(frame, time, _WITH_LAGS[term.shape.name])) if time and len(Z) > 2 else ()
    labels = group_labels(frame, term.group) if relationship else []

    def effect(stratum: str | None, Z: Array, n_rows: int, levels: Array) -> RandomEffect:
        used: Array = np.any(Z, axis=1)
        if not used.any():
            raise DataError(f"Cannot estimate {term.code()}: its columns are zero in every row. Remove the term.")
        Z = Z if used.all() else Z[used]
        used_names = [name for name, is_used in zip(names, used) if is_used]
        _require_enough_columns(term, len(used_names))
        structure = _structure(term.shape, tuple(used_names), tuple(positions[used].tolist()), holdable)
        basis = _basis(Z, n_rows, structure, term.shape, holdable)
        kinship = kinship_of(relationship, term_label(term.group), labels, levels) if relationship else None
        return RandomEffect(
            term, stratum, used_names, structure, basis.T @ Z, basis, codes, size, levels, kinship, notices
        )

    if not term.by:
        return [effect(None, Z, frame.n, np.arange(size))]
    strata = frame.factor(term.by)
    if strata.size > limits.COVARIANCE_PARAMETERS:
        raise DataError(f"{term.code()} asks for {strata.size:,} separate variances. Use a `by` with fewer levels.")
    effects = []
    for position, stratum in enumerate(strata.levels):
        inside = strata.codes == position
        _, levels = renumber(codes[inside], size)
        effects.append(effect(stratum, Z * inside, int(inside.sum()), levels))
    return effects


def _time_of(frame: Frame, term: RandomTerm) -> str | None:
    """Return the column whose levels give the term its lags. One that these rows lack still counts."""
    variables = term.effects.variables()
    if term.shape.name not in _WITH_LAGS or term.effects.intercept or len(variables) != 1:
        return None
    (variable,) = variables
    return variable.names[0] if variable.node.kind == "name" or variable.makes_factor else None


def _require_levels(frame: Frame, term: RandomTerm, n_columns: int) -> None:
    """Refuse a structure over a covariate, which has one column where its levels were meant."""
    variables = term.effects.variables()
    if term.shape.name in ("us", "diag") or len(variables) != 1 or isinstance(frame.value(variables[0]), Factor):
        return
    if n_columns == 1 or (term.shape.name in _WITH_LAGS and n_columns == 1 + term.effects.intercept):
        name = variables[0].names[0]
        raise DataError(
            f"{term.code()} correlates the levels of a factor, but '{name}' holds numbers, which give one slope. "
            f"Write 0 + factor({backticked(name)}) in the term; or, if a random slope is meant, leave out "
            f"{term.shape.name}."
        )


def _require_enough_columns(term: RandomTerm, k: int) -> None:
    most = k - 1 if term.shape.name == "fa" else k
    if term.shape.rank > most:
        cure = f"Use d = {most} or less." if most else "Write it as a plain term, without fa()."
        raise DataError(
            f"{term.code()} has {plural(k, 'column')}, too few for {plural(term.shape.rank, 'factor')}. {cure}"
        )


@lru_cache(maxsize=256)
def _structure(shape: Shape, names: tuple[str, ...], positions: tuple[int, ...], holdable: bool) -> Structure:
    is_single = len(names) == 1  # whatever its structure, it is one variance
    layout = Layout(
        list(names),
        np.array(positions),
        heterogeneous=is_single or not shape.homogeneous,
        may_be_singular=True,
        rank=shape.rank,
        holdable=holdable,
    )
    if is_single or shape.name == "us":
        return Entrywise(layout, diagonal=is_single)
    return _STRUCTURED[shape.name](layout)


def _basis(Z: Array, n_rows: int, structure: Structure, shape: Shape, holdable: bool) -> Array:
    sizes = np.sqrt(np.einsum("kn,kn->k", Z, Z) / n_rows)
    if shape.homogeneous:
        return np.eye(len(Z)) / np.sqrt(np.mean(sizes**2))
    if isinstance(structure, Entrywise) and not holdable and not structure.diagonal and len(Z) <= n_rows:
        factors = [r_factor(Z[:, rows].T) for rows in pieces(Z.shape[1], len(Z))]
        R = r_factor(np.vstack(factors)) / np.sqrt(n_rows)
        if (np.abs(R.diagonal()) > _NEW_SHARE * sizes).all():
            return triangular_inverse(R * np.sign(R.diagonal())[:, None], lower=False)
    return np.diag(1 / sizes)
