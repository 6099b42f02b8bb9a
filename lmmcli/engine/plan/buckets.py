"""The blocks of V1, gathered by size into stacks, with their derivatives."""

from collections.abc import Iterator

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, chunk, groups_by_size
from lmmcli.engine import stacks
from lmmcli.engine.model import Model
from lmmcli.engine.plan.rotation import Rotation
from lmmcli.engine.plan.split import Split, too_large

_WORTH_SHARING = 20_000  # entries of dV that equal blocks must save to earn a bucket of their own


class Bucket:
    """m blocks of k rows each, which occupy `rows` of the compressed data as a (k, m) array.

    Equal blocks share one matrix; then every stack of this bucket has a last axis of length 1.
    """

    def __init__(self, model: Model, inner: list[int], start: int, m: int, source: Array, z: list[Array]) -> None:
        (self.k, self.distinct), self.m = source.shape, m
        self.rows, self.copies = slice(start, start + self.k * m), m // self.distinct
        parts = []
        for i, loadings in zip(inner, z):
            codes, basis = model.effects[i].codes[source], model.G_parts[i].structure.basis
            if len(loadings) == 1:
                part = (loadings[0, :, None] * loadings[0])[None]
            else:
                part = np.array([stacks.outer(loadings[a], loadings[b]) for a, b in map(np.nonzero, basis)])
            parts.append(part * (codes[:, None] == codes) if self.k > 1 else part)
        self.shift = sum(map(len, parts)) - model.first_R  # from a position in theta to one among V1's parameters
        self.constant = np.zeros((self.shift + model.size, self.k, *source.shape))
        if parts:
            np.concatenate(parts, out=self.constant[: self.shift + model.first_R])
        self.R = list(model.R_entries(source))
        self.linear = model.linear
        self.hides_R = bool(inner) and model.residual.subject is not None
        if self.linear:
            self._fill(self.constant, np.zeros(model.size))

    def _fill(self, dV: Array, theta: Array) -> None:
        for (structure, where), flat, a, b in self.R:
            own = slice(where.start + self.shift, where.stop + self.shift)
            dV.reshape(len(dV), -1)[own, flat] = structure.first(theta[where], a, b)

    def derivatives(self, theta: Array) -> Array:
        """dV / dtheta for V1's parameters, (r, k, k, m)."""
        if self.linear:
            return self.constant
        dV = self.constant.copy()
        self._fill(dV, theta)
        return dV

    def inverse(self, theta: Array, own: Array) -> tuple[Array, float]:
        """S and log|V1| for these blocks. `own` holds V1's parameters."""
        V = (own @ self.constant.reshape(len(own), -1)).reshape(self.constant.shape[1:])
        if self.hides_R or not self.linear:
            R = np.zeros_like(V)
            for (structure, where), flat, a, b in self.R:
                R.ravel()[flat] = structure.entries(theta[where], a, b)
            if self.hides_R:  # R must be a covariance matrix by itself, or the optimum would depend on the split
                np.linalg.cholesky(R.transpose(2, 0, 1))
            V = V if self.linear else V + R
        S, log_det = stacks.invert(V)
        return S, float(log_det.sum()) * self.copies

    def of(self, values: Array) -> Array:
        """This bucket's part of (d, N) values, as (d, k, m)."""
        return values[:, self.rows].reshape(len(values), self.k, self.m)

    def fold(self, blocks: Array) -> Array:
        """Add up the blocks that share a matrix."""
        return blocks.sum(axis=-1, keepdims=True) if self.copies > 1 else blocks


def make_buckets(model: Model, split: Split, rotation: Rotation, width: int) -> tuple[list[Bucket], list[Array]]:
    """The buckets, and the compressed z of each inner effect. Puts the rotation's rows in the buckets' order."""
    z = [rotation.compress_array(model.z[i]) for i in split.inner]
    r = model.residual.n_parameters + sum(model.G_parts[i].structure.n_parameters for i in split.inner)
    if not rotation.N:
        return [], z
    within = None
    if subject := model.residual.subject:
        within = subject[0] * (int(model.residual.slot.max()) + 1) + model.residual.slot
    layout = []
    for index in groups_by_size(split.blocks[rotation.source], 0, within):
        step = max(1, chunk(4) // (r * len(index) * max(len(index), width)))
        for part, shared in _equal_blocks(model, split, rotation.source, z, index, r):
            size = max(step, chunk(4) // (len(index) * max(len(index), r * width))) if shared else step
            layout += [(part[:, start : start + size], shared) for start in range(0, part.shape[1], size)]
    memory = 8.0 * r * sum(len(index) * (len(index) if shared else index.size) for index, shared in layout)
    if memory * (1 if model.linear else 2) > limits.ENGINE_BYTES:
        raise too_large(model, split, memory * (1 if model.linear else 2))
    buckets, start = [], 0
    for index, shared in layout:
        own = index[:, :1] if shared else index
        buckets.append(Bucket(model, split.inner, start, index.shape[1], rotation.source[own], [x[:, own] for x in z]))
        start += index.size
    order = np.concatenate([index.ravel() for index, _ in layout])
    rotation.reorder(order)
    return buckets, [loadings[:, order] for loadings in z]


def _equal_blocks(
    model: Model, split: Split, source: Array, z: list[Array], index: Array, r: int
) -> Iterator[tuple[Array, bool]]:
    """Part the (k, m) blocks into large sets of equal ones (True) and the rest (False)."""
    k, m = index.shape
    if k == 1 or r * k * k * m < _WORTH_SHARING:
        yield index, False
        return
    rows = source[index]
    features = [model.residual.stratum[rows], model.residual.slot[rows], *(x[:, index].reshape(-1, m) for x in z)]
    groupings = [(model.effects[i].codes, model.effects[i].size) for i in split.inner]
    for codes, size in groupings + ([model.residual.subject] if model.residual.subject else []):
        place = np.empty(size, np.intp)
        place[codes[rows]] = np.arange(k)[:, None]
        features.append(place[codes[rows]])
    signature = np.concatenate(features, dtype=float)
    digest = (signature * np.sqrt(np.pi + np.arange(len(signature)))[:, None]).sum(axis=0)
    values, counts = np.unique(digest, return_counts=True)
    rest = np.ones(m, bool)
    for value in values[(counts - 1) * r * k * k >= _WORTH_SHARING]:
        members = (digest == value).nonzero()[0]
        members = members[(signature[:, members] == signature[:, members[:1]]).all(axis=0)]
        rest[members] = False
        yield index[:, members], True
    yield index[:, rest], False
