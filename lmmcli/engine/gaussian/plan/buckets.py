"""The blocks of V1, gathered by size into stacks, with their derivatives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, chunk, groups_by_size, slices
from lmmcli.engine.algebra.split import Split, inner_parameters, too_large
from lmmcli.engine.gaussian.plan.rotation import Rotation
from lmmcli.engine.model import Model
from lmmcli.engine.space import Part
from lmmcli.engine.terms import ResidualAt

_WORTH_SHARING = 20_000  # entries of dV that equal blocks must save to earn a bucket of their own
_OTHER_STACKS = 6  # beside the derivatives: S, B and the slope, at two points
_CHUNKS = 4  # in the largest array that is made for a bucket


class InnerParameters:
    """V1's parameters, among which the derivatives of its blocks are numbered."""

    def __init__(self, model: Model, split: Split) -> None:
        self.positions = inner_parameters(model, split)  # in theta
        self.size = len(self.positions)
        self._numbers = {position: number for number, position in enumerate(self.positions.tolist())}

    def of(self, part: Part) -> slice:
        first = self._numbers[part.where.start]
        return slice(first, first + len(part.structure.parameters))


class Bucket:
    """m blocks of k rows each, which occupy `rows` of the compressed data as a (k, m) array.

    Equal blocks share one matrix. Every stack of such a bucket has a last axis of length 1, and `copies` is m.
    """

    def __init__(
        self,
        model: Model,
        inner: InnerParameters,
        first_row: int,
        m: int,
        source: Array,
        z: dict[int, Array],
        stacked: bool,
    ) -> None:
        """`source` is (k, distinct): original rows for each distinct block. `z` has each effect's columns on those."""
        self.k, self.distinct = source.shape
        self.m = m
        self.copies = m // self.distinct
        self.rows = slice(first_row, first_row + self.k * m)
        self.inner = inner
        self.G = [model.random_blocks(i, source, columns) for i, columns in z.items()]
        self.R = model.R_entries(source)
        self._hides_R = bool(self.G) and model.residual.subject is not None  # V1 could be regular while R is not
        self._constant_dV = None
        parts = [term.part for term in self.G] + [entries.part for entries in self.R]
        if stacked and all(part.structure.linear for part in parts):
            self._constant_dV = self.derivatives(ResidualAt(model.space.start(1.0)))
            self.G = []  # their derivatives say all about them

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.k, self.k, self.distinct

    def derivatives(self, residual: ResidualAt) -> Array:
        """dV / dtheta for V1's parameters, (r, k, k, m)."""
        if self._constant_dV is not None:
            return self._constant_dV
        dV = np.zeros((self.inner.size, *self._shape))
        for term in self.G:
            dV[self.inner.of(term.part)] = term.derivatives(residual.theta)
        for entries in self.R:
            residual.fill_derivatives(entries, dV[self.inner.of(entries.part)])
        return dV

    def covariance(self, residual: ResidualAt) -> Array:
        """V1, (k, k, m). Raises LinAlgError where it would hide an R that is no covariance matrix."""
        theta = residual.theta
        if self._constant_dV is None:
            return sum((term.values(theta) for term in self.G), start=self._checked_R(residual))
        if self._hides_R:
            self._checked_R(residual)
        return theta[self.inner.positions].dot(self._constant_dV.reshape(self.inner.size, -1)).reshape(self._shape)

    def _checked_R(self, residual: ResidualAt) -> Array:
        R = np.zeros(self._shape)
        for entries in self.R:
            residual.fill(entries, R)
        if self._hides_R:  # or the optimum would depend on which terms the split puts into V1
            np.linalg.cholesky(R.transpose(2, 0, 1))
        return R

    def of(self, values: Array) -> Array:
        """This bucket's part of (d, N) values, as (d, k, m)."""
        return values[:, self.rows].reshape(len(values), self.k, self.m)

    def fold(self, blocks: Array) -> Array:
        """Add up the blocks that share a matrix."""
        return blocks.sum(axis=-1, keepdims=True) if self.copies > 1 else blocks


class _Stack(NamedTuple):
    rows: Array  # compressed ones, (k, m)
    shared: bool  # all its blocks are equal

    @property
    def distinct(self) -> Array:
        return self.rows[:, :1] if self.shared else self.rows


def make_buckets(
    model: Model, split: Split, inner: InnerParameters, rotation: Rotation, z: dict[int, Array], width: int
) -> tuple[list[Bucket], dict[int, Array]]:
    """Return the buckets, and the compressed z of each inner effect in their order. The rotation takes that too."""
    if not rotation.N:
        return [], z
    stacked = split.form != "patterned"
    r = inner.size if stacked else 1
    layout = list(_stacks(model, split, rotation.source, z, r, width))
    memory = 8.0 * (r + _OTHER_STACKS) * sum(len(stack.rows) * stack.distinct.size for stack in layout)
    if not model.space.linear:  # a line search holds the derivatives at two points
        memory *= 2
    if memory > limits.ENGINE_BYTES:
        raise too_large(model, split, memory, crossing_is_cause=False)
    buckets = []
    first_row = 0
    for stack in layout:
        columns = {i: values[:, stack.distinct] for i, values in z.items()}
        buckets.append(
            Bucket(model, inner, first_row, stack.rows.shape[1], rotation.source[stack.distinct], columns, stacked)
        )
        first_row += stack.rows.size
    order = np.concatenate([stack.rows.ravel() for stack in layout])
    rotation.reorder(order)
    return buckets, {i: values[:, order] for i, values in z.items()}


def _stacks(model: Model, split: Split, source: Array, z: dict[int, Array], r: int, width: int) -> Iterator[_Stack]:
    """Blocks of one size, so few at a time that their r derivatives, times `width` columns, stay in the cache."""
    order_in_block = None
    if model.residual.subject:
        subject, _ = model.residual.subject
        order_in_block = subject * (int(model.residual.slot.max()) + 1) + model.residual.slot
    for index in groups_by_size(split.blocks[source], 0, order_in_block):
        k = len(index)
        step = chunk(_CHUNKS) // (r * k * max(k, width))
        shared_step = max(step, chunk(_CHUNKS) // (k * max(k, r * width)))
        for blocks, shared in _equal_blocks(model, source, z, index, r):
            for some in slices(blocks.shape[1], shared_step if shared else step):
                yield _Stack(blocks[:, some], shared)


def _equal_blocks(model: Model, source: Array, z: dict[int, Array], index: Array, r: int) -> Iterator[_Stack]:
    """Part the (k, m) blocks into large sets of equal ones, and the rest."""
    k, m = index.shape
    if k == 1 or r * k * k * m < _WORTH_SHARING:
        yield _Stack(index, shared=False)
        return
    signature = _signature(model, source, z, index)
    irrational_weights = np.sqrt(np.pi + np.arange(len(signature)))
    digest = (signature * irrational_weights[:, None]).sum(axis=0)  # equal blocks have the same, and few others do
    digests, counts = np.unique(digest, return_counts=True)
    is_left = np.ones(m, bool)
    for value in digests[(counts - 1) * r * k * k >= _WORTH_SHARING]:
        members = (digest == value).nonzero()[0]
        members = members[(signature[:, members] == signature[:, members[:1]]).all(axis=0)]
        is_left[members] = False
        yield _Stack(index[:, members], shared=True)
    yield _Stack(index[:, is_left], shared=False)


def _signature(model: Model, source: Array, z: dict[int, Array], index: Array) -> Array:
    """All that decides a block's matrix, (features, m): its times, its columns of z, and which rows share a group."""
    k, m = index.shape
    rows = source[index]
    features = [model.residual.stratum[rows], model.residual.slot[rows]]
    features += [values[:, index].reshape(-1, m) for values in z.values()]
    groupings = [(model.effects[i].codes, model.effects[i].size) for i in z]
    if model.residual.subject:
        groupings.append(model.residual.subject)
    for codes, size in groupings:
        last_row_of_group = np.empty(size, np.intp)
        last_row_of_group[codes[rows]] = np.arange(k)[:, None]
        features.append(last_row_of_group[codes[rows]])
    return np.concatenate(features, dtype=float)
